//! Aligned tables.

use std::fmt::{self, Display, Formatter};

use comfy_table::{CellAlignment, presets};

use super::printable;

/// A cell is cut off here, so that one long query does not push every figure off the screen.
const WIDEST_CELL: usize = 72;

pub(crate) struct Table {
    table: comfy_table::Table,
    /// The column whose cells are never cut off.
    whole: Option<usize>,
}

impl Table {
    /// A heading that starts with `>` marks a column of figures, which is aligned to the right. One with `*` is never cut.
    pub(crate) fn new(headings: &[&str]) -> Self {
        let mut table = comfy_table::Table::new();
        table
            .load_style(presets::NOTHING)
            .set_header(headings.iter().map(|heading| heading.trim_start_matches(['>', '*'])));
        for (column, heading) in table.column_iter_mut().zip(headings) {
            column.set_padding((0, 2));
            column.set_cell_alignment(if heading.starts_with('>') {
                CellAlignment::Right
            } else {
                CellAlignment::Left
            });
        }
        Self { table, whole: headings.iter().position(|heading| heading.starts_with('*')) }
    }

    pub(crate) fn row(&mut self, cells: impl IntoIterator<Item = String>) {
        self.table.add_row(cells.into_iter().enumerate().map(|(column, cell)| {
            let mut cell = printable(&cell).replace('\n', " ");
            if let Some((end, _)) = cell.char_indices().nth(WIDEST_CELL).filter(|_| self.whole != Some(column)) {
                cell.replace_range(end.., "…");
            }
            cell
        }));
    }
}

impl Display for Table {
    fn fmt(&self, f: &mut Formatter<'_>) -> fmt::Result {
        f.write_str(&self.table.trim_fmt())
    }
}
