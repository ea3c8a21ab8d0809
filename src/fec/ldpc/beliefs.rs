//! The beliefs in the core columns, and where each row finds them.
//!
//! Nothing is ever rotated. A column stays in the order of the row that last wrote it, with its
//! first vector repeated at its end, and the next row reads it from an offset. Each column has two
//! places, so that an extension can write to one while it still reads the other.

use super::graph::{CORE_ROWS, MAX_CORE_COLUMNS, MAX_EDGES, MAX_LIFTING, MAX_ROWS, Matrix};
use super::lanes::{Lanes, MAX_WIDTH, MIN_WIDTH};
use crate::fec::array_of;

/// The room for one column.
const STRIDE: usize = MAX_LIFTING + MAX_WIDTH;

#[repr(C, align(64))]
pub(super) struct Beliefs {
    /// Only its start is used. It is this long so that no 16-bit address needs a bounds check.
    values: [i8; (1 << 16) + STRIDE],
}

/// Where a column is between iterations.
#[inline(always)]
pub(super) fn home(column: usize) -> u16 {
    (column * STRIDE) as u16
}

impl Beliefs {
    pub(super) fn new() -> Self {
        Self { values: [0; _] }
    }

    /// The beliefs that meet the checks from `check` on.
    #[inline(always)]
    pub(super) fn load<V: Lanes>(&self, route: &Route, check: usize) -> V {
        V::load(&self.values, usize::from(route.0[check / MIN_WIDTH]))
    }

    #[inline(always)]
    pub(super) fn column_mut(&mut self, place: u16) -> &mut [i8] {
        &mut self.values[usize::from(place)..][..STRIDE]
    }

    /// Repeats the start of a column that has been written, so that a vector can wrap at Z.
    #[inline(always)]
    pub(super) fn close<V: Lanes>(&mut self, place: u16, lifting: usize) {
        let column = self.column_mut(place);
        V::load(column, 0).store(column, lifting.min(MAX_LIFTING));
    }
}

/// The address of each vector that an edge reads. Sixteen, the last few unused, are one vector.
#[derive(Clone, Copy, Default)]
#[repr(align(32))]
pub(super) struct Route([u16; 16]);

impl Route {
    /// For an edge with `shift`, when the column at `source` starts with bit `rotation`.
    #[inline(always)]
    pub(super) fn new(source: u16, rotation: u16, shift: u16, lifting: u16) -> Self {
        let offset = shift.wrapping_sub(rotation);
        let offset = offset.min(offset.wrapping_add(lifting));
        Self(array_of(|vector| {
            let bit = offset.wrapping_add((vector * MIN_WIDTH) as u16);
            source.wrapping_add(bit.min(bit.wrapping_sub(lifting)))
        }))
    }
}

/// Where every edge in use reads and writes, in the order of decoding.
pub(super) struct Routes {
    /// The index of each row in use, and its number of edges.
    pub(super) rows: Vec<(u8, u8)>,
    pub(super) sources: [Route; MAX_EDGES],
    pub(super) targets: [u16; MAX_EDGES],
    /// For each column, the bit that it starts with after an iteration.
    pub(super) rotations: [u16; MAX_CORE_COLUMNS],
    /// For each column, which edge is the first to read it, and that edge's shift.
    entries: [(u16, u16); MAX_CORE_COLUMNS],
}

impl Routes {
    pub(super) fn new() -> Self {
        Self {
            rows: Vec::with_capacity(MAX_ROWS),
            sources: [Route::default(); _],
            targets: [0; _],
            rotations: [0; _],
            entries: [(0, 0); _],
        }
    }

    /// `rows` must include the core. Each column is in two of its rows or more, and three of them
    /// come last, so they bring every column home.
    #[inline(always)]
    pub(super) fn plan(&mut self, matrix: Matrix, rows: u64) {
        let mut places: [Option<u16>; MAX_CORE_COLUMNS] = [None; _];
        let (lifting, mut index) = (matrix.lifting() as u16, 0);
        self.rows.clear();
        for row in matrix.graph().schedule(rows) {
            let edges = matrix.row(row);
            self.rows.push((row as u8, edges.len() as u8));
            for edge in edges {
                let (column, shift) = (edge.column(), edge.shift() as u16);
                let source = places[column].unwrap_or_else(|| {
                    self.entries[column] = (index as u16, shift);
                    home(column)
                });
                let leaves = row >= CORE_ROWS && source == home(column);
                let target = home(column + usize::from(leaves) * MAX_CORE_COLUMNS);
                let rotation = std::mem::replace(&mut self.rotations[column], shift);
                self.sources[index] = Route::new(source, rotation, shift, lifting);
                (self.targets[index], places[column]) = (target, Some(target));
                index += 1;
            }
        }
    }

    /// Sets the first route of each column for beliefs that start with `rotations`.
    #[inline(always)]
    pub(super) fn enter(&mut self, matrix: Matrix, rotations: &[u16; MAX_CORE_COLUMNS]) {
        let lifting = matrix.lifting() as u16;
        let columns = matrix.graph().core_columns();
        for (column, &rotation) in rotations[..columns].iter().enumerate() {
            let (index, shift) = self.entries[column];
            self.sources[usize::from(index)] = Route::new(home(column), rotation, shift, lifting);
        }
    }
}
