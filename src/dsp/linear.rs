//! Small dense matrices in double precision, for designing filters.

pub(crate) type Matrix<const N: usize> = [[f64; N]; N];

/// The inverse of the leading `size` rows and columns of a positive definite matrix.
pub(crate) fn invert<const N: usize>(matrix: Matrix<N>, size: usize) -> Matrix<N> {
    invert_with_determinant(matrix, size).0
}

/// As [`invert`], with the determinant of what was inverted.
#[inline(always)]
pub(crate) fn invert_with_determinant<const N: usize>(
    mut matrix: Matrix<N>,
    size: usize,
) -> (Matrix<N>, f64) {
    let mut determinant = 1.0;
    // Gauss-Jordan in place; a positive definite matrix needs no pivoting.
    for pivot in 0..size {
        determinant *= matrix[pivot][pivot];
        let scale = 1.0 / matrix[pivot][pivot];
        // The pivot's column is replaced through a mask: a vector load after a store to one of its
        // elements would stall.
        let (mut kept, mut pivot_row) = ([0.0; N], matrix[pivot]);
        for (column, (kept, value)) in kept.iter_mut().zip(&mut pivot_row).enumerate() {
            *kept = f64::from(column != pivot);
            *value = (*value * *kept + (1.0 - *kept)) * scale;
        }
        for row in &mut matrix[..size] {
            let factor = row[pivot];
            for column in 0..N {
                row[column] = row[column] * kept[column] - factor * pivot_row[column];
            }
        }
        matrix[pivot] = pivot_row;
    }
    (matrix, determinant)
}

/// The eigenvalues of a symmetric matrix with their unit eigenvectors, the largest first.
pub(crate) fn eigen<const N: usize>(mut matrix: Matrix<N>) -> [(f64, [f64; N]); N] {
    const SWEEPS: usize = 10;
    let mut vectors: Matrix<N> =
        std::array::from_fn(|i| std::array::from_fn(|j| f64::from(i == j)));
    // Jacobi's method: each rotation zeroes one pair of entries off the diagonal.
    for _ in 0..SWEEPS {
        for (p, q) in (0..N).flat_map(|p| (p + 1..N).map(move |q| (p, q))) {
            if matrix[p][q].abs() < 1e-15 {
                continue;
            }
            let cotangent = (matrix[q][q] - matrix[p][p]) / (2.0 * matrix[p][q]);
            let tangent =
                cotangent.signum() / (cotangent.abs() + (cotangent * cotangent + 1.0).sqrt());
            let cosine = 1.0 / (tangent * tangent + 1.0).sqrt();
            let turn = |a: f64, b: f64| (cosine * (a - tangent * b), cosine * (tangent * a + b));
            for row in &mut matrix {
                (row[p], row[q]) = turn(row[p], row[q]);
            }
            for rows in [&mut matrix, &mut vectors] {
                let (above, below) = rows.split_at_mut(q);
                for (a, b) in above[p].iter_mut().zip(&mut below[0]) {
                    (*a, *b) = turn(*a, *b);
                }
            }
        }
    }
    let mut pairs: [_; N] = std::array::from_fn(|i| (matrix[i][i], vectors[i]));
    pairs.sort_by(|a, b| b.0.total_cmp(&a.0));
    pairs
}

#[cfg(test)]
mod tests {
    use super::*;

    const SECOND_DIFFERENCE: Matrix<3> = [[2.0, -1.0, 0.0], [-1.0, 2.0, -1.0], [0.0, -1.0, 2.0]];

    #[test]
    fn inverts_the_second_difference() {
        let expected = [[0.75, 0.5, 0.25], [0.5, 1.0, 0.5], [0.25, 0.5, 0.75]];
        let inverse = invert(SECOND_DIFFERENCE, 3);
        for (got, want) in inverse.as_flattened().iter().zip(expected.as_flattened()) {
            assert!((got - want).abs() < 1e-12);
        }
    }

    #[test]
    fn finds_the_modes_of_the_second_difference() {
        let root = 2f64.sqrt();
        let pairs = eigen(SECOND_DIFFERENCE);
        for ((value, _), want) in pairs.iter().zip([2.0 + root, 2.0, 2.0 - root]) {
            assert!((value - want).abs() < 1e-12);
        }
        let [a, b, c] = pairs[2].1;
        assert!(
            (a.abs() - 0.5).abs() < 1e-12 && (b / a - root).abs() < 1e-12 && (c - a).abs() < 1e-12
        );
    }
}
