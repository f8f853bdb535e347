//! Line plots, as SVG files in `docs/plots/`.

use anyhow::Result;
use plotters::prelude::*;

use crate::harness::ROOT;
use crate::report::count;

/// From Okabe and Ito's palette, whose colours the colour-blind can tell apart.
const COLOURS: [RGBColor; 4] =
    [RGBColor(0, 114, 178), RGBColor(213, 94, 0), RGBColor(0, 158, 115), RGBColor(90, 90, 90)];
const FONT: (&str, u32) = ("sans-serif", 16);

pub(crate) struct Plot {
    /// What each axis shows.
    pub(crate) axes: [&'static str; 2],
    pub(crate) lines: Vec<(String, Vec<(f64, f64)>)>,
    /// Single points, each labelled on its left.
    pub(crate) marks: Vec<(String, (f64, f64))>,
}

impl Plot {
    pub(crate) fn publish(&self, name: &str) -> Result<()> {
        let file = format!("{ROOT}/docs/plots/{name}.svg");
        let area = SVGBackend::new(&file, (720, 400)).into_drawing_area();
        area.fill(&WHITE)?;
        let points = self.lines.iter().flat_map(|line| &line.1).chain(self.marks.iter().map(|mark| &mark.1));
        let (right, top) = points.fold((0.0_f64, 0.0_f64), |most, point| (most.0.max(point.0), most.1.max(point.1)));
        let mut chart = (ChartBuilder::on(&area).margin(20).x_label_area_size(48).y_label_area_size(72))
            .build_cartesian_2d(0.0..right * 1.02, 0.0..top * 1.05)?;
        let label = |&number: &f64| count(number as usize);
        (chart.configure_mesh().max_light_lines(0).bold_line_style(BLACK.mix(0.1)).label_style(FONT))
            .x_desc(self.axes[0])
            .y_desc(self.axes[1])
            .x_label_formatter(&label)
            .y_label_formatter(&label)
            .draw()?;

        for ((name, points), colour) in self.lines.iter().zip(COLOURS) {
            let style = colour.stroke_width(2);
            let series = chart.draw_series(LineSeries::new(points.iter().copied(), style))?;
            series.label(name).legend(move |(x, y)| PathElement::new([(x, y), (x + 20, y)], style));
        }
        chart.draw_series(self.marks.iter().map(|(name, point)| {
            let text = Text::new(name.clone(), (-7 * name.len() as i32, -20), FONT);
            EmptyElement::at(*point) + Circle::new((0, 0), 4, BLACK.filled()) + text
        }))?;
        let all_start_high = self.lines.iter().all(|line| line.1.first().is_some_and(|first| first.1 > top / 4.0));
        let corner =
            if all_start_high { SeriesLabelPosition::LowerRight } else { SeriesLabelPosition::Coordinate(16, 32) };
        chart.configure_series_labels().position(corner).label_font(FONT).background_style(WHITE).draw()?;
        Ok(area.present()?)
    }
}
