//! One bank's partition of a switch's classes, as queries are tried in it.

use foldhash::HashMap;

/// The classes that satisfy a query, and a random key that stands for it.
pub(super) struct Extent {
    pub(super) classes: Vec<u32>,
    pub(super) key: u64,
}

/// A *cell* is the classes that satisfy the same of the bank's queries. Its name is the XOR of those queries' keys, so
/// a query comes or goes in one pass over its extent. Two cells with one name would only make for a poorer choice.
#[derive(Clone)]
pub(super) struct Bank {
    cell_of: Vec<u32>,
    cells: Vec<Cell>,
    by_name: HashMap<u64, u32>,
    free: Vec<u32>,
    /// The cells that the present pass has met.
    met: Vec<u32>,
    /// No cell's tally is above this. A pass counts on from here, so that none has to be reset.
    next_tally: u64,
}

#[derive(Clone, Copy)]
struct Cell {
    name: u64,
    tally: u64,
    size: u32,
    /// Zero between passes.
    scratch: u32,
}

impl Bank {
    pub(super) fn new(classes: usize) -> Self {
        // One class more, that satisfies nothing, keeps the cell without a counter from ever being empty.
        let nothing = Cell { name: 0, tally: 0, size: classes as u32 + 1, scratch: 0 };
        Self {
            cell_of: vec![0; classes],
            cells: vec![nothing],
            by_name: [(0, 0)].into_iter().collect(),
            free: Vec::new(),
            met: Vec::new(),
            next_tally: 0,
        }
    }

    pub(super) fn counters(&self) -> usize {
        self.by_name.len() - 1
    }

    /// The counters that a query would add: one for each cell that it splits.
    pub(super) fn cost_of(&mut self, extent: &Extent) -> usize {
        // Whether a cell is met for the first or the last time is unpredictable, so nothing branches on it.
        let start = self.next_tally;
        self.next_tally += self.cell_of.len() as u64 + 1;
        let (mut met, mut covered) = (0, 0);
        for &class in &extent.classes {
            let cell = &mut self.cells[self.cell_of[class as usize] as usize];
            met += usize::from(cell.tally <= start);
            cell.tally = cell.tally.max(start) + 1;
            covered += usize::from(cell.tally == start + u64::from(cell.size));
        }
        met - covered
    }

    /// The counters that the bank would save without one of its queries: one for each cell that would merge.
    pub(super) fn cost_within(&mut self, extent: &Extent) -> usize {
        self.next_tally += 1;
        self.met.resize(extent.classes.len(), 0);
        let mut met = 0;
        for &class in &extent.classes {
            let number = self.cell_of[class as usize];
            self.met[met] = number;
            let tally = std::mem::replace(&mut self.cells[number as usize].tally, self.next_tally);
            met += usize::from(tally != self.next_tally);
        }
        let has_twin = |&number: &u32| self.by_name.contains_key(&(self.cells[number as usize].name ^ extent.key));
        self.met.drain(..).take(met).filter(has_twin).count()
    }

    /// Adds a query, or takes it out again.
    pub(super) fn toggle(&mut self, extent: &Extent) {
        for &class in &extent.classes {
            let from = self.cell_of[class as usize] as usize;
            if self.cells[from].scratch == 0 {
                self.cells[from].scratch = self.cell_named(self.cells[from].name ^ extent.key) + 1;
                self.met.push(from as u32);
            }
            let to = self.cells[from].scratch - 1;
            self.cell_of[class as usize] = to;
            self.cells[from].size -= 1;
            self.cells[to as usize].size += 1;
        }
        for number in self.met.drain(..) {
            let cell = &mut self.cells[number as usize];
            cell.scratch = 0;
            if cell.size == 0 {
                self.by_name.remove(&cell.name);
                self.free.push(number);
            }
        }
    }

    fn cell_named(&mut self, name: u64) -> u32 {
        *self.by_name.entry(name).or_insert_with(|| {
            let cell = Cell { name, tally: 0, size: 0, scratch: 0 };
            let number = self.free.pop().unwrap_or(self.cells.len() as u32);
            match self.cells.get_mut(number as usize) {
                Some(spare) => *spare = cell,
                None => self.cells.push(cell),
            }
            number
        })
    }
}
