//! Parity-check matrices: a base graph lifted by Z (TS 38.212 5.3.2).
//!
//! The first four rows and the columns that they touch are the *core*. Each later row is an
//! *extension*: it adds one parity column that no other row touches.

use super::tables::{Entry, GRAPH_1, GRAPH_2};

pub(super) const MAX_LIFTING: usize = 384;
pub(super) const CORE_ROWS: usize = 4;
pub(super) const MAX_ROWS: usize = GRAPH_1.len();
pub(super) const MAX_CORE_COLUMNS: usize = BaseGraph::One.core_columns();
pub(super) const MAX_COLUMNS: usize = BaseGraph::One.columns();
pub(super) const MAX_EDGES: usize = ROW_STARTS[0][MAX_ROWS];
pub(super) const MAX_ROW_EDGES: usize = GRAPH_1[0].len();
/// The first columns are never sent.
pub(super) const PUNCTURED_COLUMNS: usize = 2;
/// In both graphs, this is the first extension row that lacks one of the punctured columns.
const FIRST_OPENING_EXTENSION: usize = 6;

/// Table 5.3.2-1: each set of lifting sizes is one of these times a power of two.
const SET_FACTORS: [usize; 8] = [2, 3, 5, 7, 9, 11, 13, 15];
const LIFTING_SIZES: usize = 51;

/// Every lifting size and its set, in rising order.
const LIFTINGS: [(usize, usize); LIFTING_SIZES] = {
    let (mut liftings, mut count, mut size) = ([(0, 0); LIFTING_SIZES], 0, 2usize);
    while size <= MAX_LIFTING {
        let mut set = 0;
        while set < SET_FACTORS.len() {
            if size.is_multiple_of(SET_FACTORS[set]) && (size / SET_FACTORS[set]).is_power_of_two()
            {
                liftings[count] = (size, set);
                count += 1;
            }
            set += 1;
        }
        size += 1;
    }
    liftings
};

const ROW_STARTS: [[usize; MAX_ROWS + 1]; 2] = [row_starts(GRAPH_1), row_starts(GRAPH_2)];
const SCHEDULES: [[u8; MAX_ROWS]; 2] = [schedule(GRAPH_1), schedule(GRAPH_2)];
static EDGES_1: [[Edge; MAX_EDGES]; LIFTING_SIZES] = lift(GRAPH_1);
static EDGES_2: [[Edge; ROW_STARTS[1][GRAPH_2.len()]]; LIFTING_SIZES] = lift(GRAPH_2);

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) enum BaseGraph {
    One,
    Two,
}

impl BaseGraph {
    pub(crate) const fn information_columns(self) -> usize {
        match self {
            Self::One => 22,
            Self::Two => 10,
        }
    }

    pub(super) const fn rows(self) -> usize {
        match self {
            Self::One => GRAPH_1.len(),
            Self::Two => GRAPH_2.len(),
        }
    }

    pub(super) const fn core_columns(self) -> usize {
        self.information_columns() + CORE_ROWS
    }

    pub(super) const fn columns(self) -> usize {
        self.information_columns() + self.rows()
    }

    /// The rows that have a bit in `rows`, in the order of decoding.
    ///
    /// A row with both punctured columns says nothing until another has told one of them. So the
    /// extensions with at most one come first, or else row 1, then the other extensions, then the
    /// core. Among equals the light rows lead, as they say the most.
    #[inline(always)]
    pub(super) fn schedule(self, rows: u64) -> impl Iterator<Item = usize> {
        let opener = if rows >> FIRST_OPENING_EXTENSION == 0 {
            rows & 1 << 1
        } else {
            0
        };
        let rest = SCHEDULES[self as usize][..self.rows()]
            .iter()
            .map(|&row| usize::from(row));
        let rest = rest.filter(move |row| (rows ^ opener) >> row & 1 == 1);
        (opener != 0).then_some(1).into_iter().chain(rest)
    }
}

/// Check t of a row takes bit (t + `shift`) mod Z of a core column.
#[derive(Clone, Copy)]
pub(super) struct Edge {
    column: u8,
    shift: u16,
}

impl Edge {
    /// The edge's column, which is less than the graph's number of core columns.
    #[inline(always)]
    pub(super) fn column(self) -> usize {
        usize::from(self.column)
    }

    /// The edge's cyclic shift, which is less than the lifting size Z.
    #[inline(always)]
    pub(super) fn shift(self) -> usize {
        usize::from(self.shift)
    }
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(super) struct Matrix {
    graph: BaseGraph,
    /// The place of Z among the lifting sizes.
    rank: usize,
}

impl Matrix {
    /// The matrix with the least lifting size of `lifting` or more.
    pub(super) fn at_least(graph: BaseGraph, lifting: usize) -> Self {
        assert!(lifting <= MAX_LIFTING, "no lifting size reaches {lifting}");
        let rank = LIFTINGS.partition_point(|&(size, _)| size < lifting);
        Self { graph, rank }
    }

    #[cfg(test)]
    pub(super) fn all() -> impl Iterator<Item = Self> {
        let lifted = |graph| (0..LIFTING_SIZES).map(move |rank| Self { graph, rank });
        [BaseGraph::One, BaseGraph::Two]
            .into_iter()
            .flat_map(lifted)
    }

    #[inline(always)]
    pub(super) fn graph(self) -> BaseGraph {
        self.graph
    }

    /// Z.
    #[inline(always)]
    pub(super) fn lifting(self) -> usize {
        LIFTINGS[self.rank].0
    }

    /// The edges of a row in the core columns, in rising order of column.
    #[inline(always)]
    pub(super) fn row(self, row: usize) -> &'static [Edge] {
        let starts = &ROW_STARTS[self.graph as usize];
        let edges: &[Edge] = match self.graph {
            BaseGraph::One => &EDGES_1[self.rank],
            BaseGraph::Two => &EDGES_2[self.rank],
        };
        &edges[starts[row]..starts[row + 1]]
    }
}

const fn row_starts(rows: &[&[Entry]]) -> [usize; MAX_ROWS + 1] {
    let (mut starts, mut row) = ([0; MAX_ROWS + 1], 0);
    while row < rows.len() {
        starts[row + 1] = starts[row] + rows[row].len();
        row += 1;
    }
    starts
}

const fn schedule(rows: &[&[Entry]]) -> [u8; MAX_ROWS] {
    const fn cost(rows: &[&[Entry]], index: usize) -> usize {
        let row = rows[index];
        let punctured = (row[0][0] < 2) as usize + (row[1][0] < 2) as usize;
        let stage = if index < CORE_ROWS {
            2
        } else {
            punctured / PUNCTURED_COLUMNS
        };
        (PUNCTURED_COLUMNS + 1) * (stage * MAX_ROW_EDGES + row.len()) + punctured
    }
    let (mut order, mut row) = ([0; MAX_ROWS], 0);
    while row < rows.len() {
        let mut place = row;
        while place > 0 && cost(rows, order[place - 1] as usize) > cost(rows, row) {
            order[place] = order[place - 1];
            place -= 1;
        }
        order[place] = row as u8;
        row += 1;
    }
    order
}

/// Reduces every shift for every Z at compile time, so that a new format costs no set-up.
const fn lift<const EDGES: usize>(rows: &[&[Entry]]) -> [[Edge; EDGES]; LIFTING_SIZES] {
    let starts = row_starts(rows);
    let mut lifted = [[Edge {
        column: 0,
        shift: 0,
    }; EDGES]; LIFTING_SIZES];
    let (mut edge, mut row) = (0, 0);
    while edge < EDGES {
        if edge == starts[row + 1] {
            row += 1;
        }
        let (entry, mut rank) = (rows[row][edge - starts[row]], 0);
        while rank < LIFTING_SIZES {
            let (size, set) = LIFTINGS[rank];
            lifted[rank][edge] = Edge {
                column: entry[0] as u8,
                shift: entry[1 + set] % size as u16,
            };
            rank += 1;
        }
        edge += 1;
    }
    lifted
}
