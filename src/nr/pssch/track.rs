//! The channel from every element of which anything is known: a Wiener filter in time for each
//! component of the basis in frequency, and the phase that is common to each symbol.

use super::doppler::{Doppler, Series};
use super::interference::Interference;
use super::re_grid::{MAX_ROWS, ReGrid};
use super::smooth::{BLOCK, Basis, Components, MAX_ORDER, WINDOW, window_start};
use crate::config::Carrier;
use crate::dsp::Complex32;
use crate::dsp::planar::{self, Planar, SplitMut};
use crate::dsp::simd::vectorised;

/// The windows from which the Doppler spectrum is learnt, on each antenna.
const SAMPLED_WINDOWS: usize = 4;

pub(super) struct Tracker {
    pub(super) doppler: Doppler,
    /// Each row's phase noise, in radians.
    phases: [f32; MAX_ROWS],
    row: RowLikelihood,
    corrections: Vec<Components>,
    /// For each antenna, row and block: the channel as that row alone shows it, and its precision.
    windows: Vec<Components>,
    precisions: Vec<f32>,
    rows: usize,
    blocks: usize,
}

/// What the elements of one row say about its channel.
struct RowLikelihood {
    /// The gradient of the log-likelihood, and the Fisher information.
    gradients: Planar,
    information: Vec<f32>,
    /// The channel on every second subcarrier, since the basis is that of the DM-RS.
    channel: Planar,
}

vectorised!(
    /// Leaves sums over pairs of subcarriers at the start of each array of `out`.
    fn weigh(
        re_grid: &ReGrid,
        noise: &Interference,
        antenna: usize,
        row: usize,
        out: &mut RowLikelihood,
    ) {
        for (part, covariance) in noise.pieces() {
            let (own, common) = (
                re_grid.place(antenna, row, &part),
                re_grid.place(0, row, &part),
            );
            let len = own.len();
            let sure = covariance.powers[antenna].recip();
            let unsure =
                (covariance.powers[antenna] + re_grid.error(antenna, row, part.start)).recip();
            let received = re_grid.received.get(own.clone()).part(0..len);
            let channel = re_grid.channel.get(own).part(0..len);
            let sent = re_grid.sent.get(common.clone()).part(0..len);
            let variances = &re_grid.variances[common.clone()][..len];
            let trust = &re_grid.trust[common][..len];
            let gradients = out.gradients.get_mut(part.clone());
            let (re, im) = (&mut gradients.re[..len], &mut gradients.im[..len]);
            let information = &mut out.information[part][..len];
            for k in 0..len {
                let (h, x, is_known) = (channel.at(k), sent.at(k), variances[k] == 0.0);
                let precision = trust[k] * if is_known { sure } else { unsure };
                let gradient = ((received.at(k) - h * x) * x.conj() - h * variances[k]) * precision;
                (re[k], im[k]) = (gradient.re, gradient.im);
                // A guess leans towards the channel that it was made with, and so tells less than
                // its power suggests. The variance of the gradient is what it does tell.
                information[k] = if is_known {
                    x.norm_sqr() * precision
                } else {
                    gradient.norm_sqr()
                };
            }
        }
        let all = 0..re_grid.width;
        let (gradients, mut pairs) = (
            out.gradients.get_mut(all.clone()),
            out.channel.get_mut(all.clone()),
        );
        for values in [
            gradients.re,
            gradients.im,
            &mut out.information[all.clone()],
        ] {
            for pair in 0..values.len() / 2 {
                values[pair] = values[2 * pair] + values[2 * pair + 1];
            }
        }
        let channel = re_grid.channel.get(re_grid.place(antenna, row, &all));
        for (pair, value) in channel.iter().step_by(2).enumerate() {
            pairs.set(pair, value);
        }
    }
);

impl Tracker {
    pub(super) fn new(carrier: Carrier, antennas: usize) -> Self {
        let width = carrier.subcarriers();
        let windows = antennas * ReGrid::max_elements(carrier) / BLOCK;
        Self {
            doppler: Doppler::new(),
            phases: [0.0; _],
            row: RowLikelihood {
                gradients: Planar::zeroed(width),
                information: vec![0.0; width],
                channel: Planar::zeroed(width),
            },
            corrections: vec![Components::default(); width.div_ceil(BLOCK)],
            windows: vec![Components::default(); windows],
            precisions: vec![0.0; windows],
            rows: 0,
            blocks: 0,
        }
    }

    /// Starts on another transmission.
    pub(super) fn reset(&mut self) {
        self.phases = [0.0; _];
    }

    /// Takes the grid's channel one step of Fisher scoring further.
    pub(super) fn update(&mut self, re_grid: &mut ReGrid, noise: &Interference, basis: &Basis) {
        self.observe(re_grid, noise, basis);
        let (powers, used) = self.delay_profile(re_grid.antennas);
        let (rows, blocks) = (self.rows, self.blocks);
        let sampled = SAMPLED_WINDOWS.min(blocks);
        let mut samples = [Series::default(); 2 * SAMPLED_WINDOWS];
        let (samples, turns) = (&mut samples[..re_grid.antennas * sampled], self.turns(0.0));
        for (n, sample) in samples.iter_mut().enumerate() {
            let block = (2 * (n % sampled) + 1) * blocks / (2 * sampled);
            *sample = self.series(n / sampled, block, 0, &turns);
        }
        let share = 1.0 / sampled as f32;
        (self.doppler).fit(samples.iter().copied(), rows, powers[0], share);

        let turns = self.turns(self.doppler.radians_per_symbol);
        re_grid.errors[..re_grid.antennas * rows * blocks].fill(0.0);
        for (antenna, block) in (0..re_grid.antennas).flat_map(|a| (0..blocks).map(move |b| (a, b)))
        {
            for (j, &power) in powers[..used].iter().enumerate() {
                let raw = self.series(antenna, block, j, &turns);
                let smooth = self.doppler.smooth(&raw, rows, power);
                for row in 0..rows {
                    let (index, value) = (self.index(antenna, row, block), smooth.values[row]);
                    self.windows[index].set(j, value);
                    re_grid.errors[index] += smooth.variances[row] / WINDOW as f32;
                }
            }
        }

        for row in 0..re_grid.antennas * rows {
            let windows = &mut self.windows[row * blocks..][..blocks];
            for window in windows.iter_mut() {
                (0..used).for_each(|j| window.set(j, window.at(j) * turns[row % rows]));
            }
            let place = re_grid.place(0, row, &(0..re_grid.stride));
            basis.expand(
                used,
                windows,
                re_grid.width / 2,
                re_grid.channel.get_mut(place),
            );
        }
    }

    fn index(&self, antenna: usize, row: usize, block: usize) -> usize {
        (antenna * self.rows + row) * self.blocks + block
    }

    /// The phase that an offset and the phase noise give each row.
    fn turns(&self, radians_per_symbol: f32) -> [Complex32; MAX_ROWS] {
        std::array::from_fn(|row| {
            Complex32::cis(radians_per_symbol * row as f32 + self.phases[row])
        })
    }

    /// Component `j` of a window through the slot, with `turns` taken out.
    fn series(&self, antenna: usize, block: usize, j: usize, turns: &[Complex32]) -> Series {
        let mut series = Series::default();
        for (row, turn) in turns[..self.rows].iter().enumerate() {
            let index = self.index(antenna, row, block);
            series.values[row] = self.windows[index].at(j) * turn.conj();
            series.variances[row] = self.precisions[index].recip();
        }
        series
    }

    fn observe(&mut self, re_grid: &ReGrid, noise: &Interference, basis: &Basis) {
        (self.rows, self.blocks) = (re_grid.rows, re_grid.stride / BLOCK);
        let (pairs, unused) = (re_grid.width / 2, &mut [0.0; WINDOW]);
        for row in 0..re_grid.antennas * self.rows {
            weigh(
                re_grid,
                noise,
                row / self.rows,
                row % self.rows,
                &mut self.row,
            );
            let place = row * self.blocks..(row + 1) * self.blocks;
            let (windows, corrections) = (
                &mut self.windows[place.clone()],
                &mut self.corrections[..self.blocks],
            );
            basis.analyse(1, self.row.channel.get(0..pairs), windows, unused);
            basis.analyse(1, self.row.gradients.get(0..pairs), corrections, unused);
            for (block, precision) in self.precisions[place].iter_mut().enumerate() {
                let information = &self.row.information[window_start(block, pairs)..][..WINDOW];
                *precision = information.iter().sum::<f32>() / WINDOW as f32 + 1e-9;
                for j in 0..MAX_ORDER {
                    let value = windows[block].at(j) + corrections[block].at(j) / *precision;
                    windows[block].set(j, value);
                }
            }
        }
    }

    /// The power of the channel in each component, and how many of them stand out of the noise.
    fn delay_profile(&self, antennas: usize) -> ([f32; MAX_ORDER], usize) {
        let count = antennas * self.rows * self.blocks;
        let (mut sums, mut total) = ([0.0; MAX_ORDER], 0.0);
        for (window, precision) in self.windows[..count].iter().zip(&self.precisions) {
            total += precision * precision;
            for (j, sum) in sums.iter_mut().enumerate() {
                *sum += precision * (precision * window.at(j).norm_sqr() - 1.0);
            }
        }
        let chance = total.sqrt().recip();
        let powers = sums.map(|sum| (sum / total).max(0.1 * chance));
        let last = powers.iter().rposition(|&power| power > 4.0 * chance);
        (powers, last.unwrap_or(0) + 1)
    }

    /// Turns each row's channel by the phase error that all its elements share. Between DM-RS
    /// symbols it is the PT-RS that shows this, and the rows without any lie on a line.
    pub(super) fn follow_phase(&mut self, re_grid: &mut ReGrid, noise: &Interference) {
        /// A row's SNR in all, below which its phase is worth less than a guess.
        const LEAST_SNR: f32 = 100.0;
        let (rows, pairs) = (re_grid.rows, 0..re_grid.width / 2);
        let mut errors = [None; MAX_ROWS];
        for (row, error) in errors[..rows].iter_mut().enumerate() {
            let (mut correlation, mut snr) = (Complex32::ZERO, 0.0);
            for antenna in 0..re_grid.antennas {
                weigh(re_grid, noise, antenna, row, &mut self.row);
                let channel = self.row.channel.get(pairs.clone());
                correlation += planar::correlate(self.row.gradients.get(pairs.clone()), channel);
                let weighted = channel.iter().zip(&self.row.information);
                snr += weighted
                    .map(|(h, weight)| h.norm_sqr() * weight)
                    .sum::<f32>();
            }
            *error = (snr > LEAST_SNR).then(|| (row as f32, (correlation + snr).arg()));
        }
        for row in 0..rows {
            let before = errors[..=row].iter().rev().flatten().next();
            let radians = match (before, errors[row..].iter().flatten().next()) {
                (Some(&(early, from)), Some(&(late, to))) if early < late => {
                    from + (to - from) * (row as f32 - early) / (late - early)
                }
                (one, other) => one.or(other).map_or(0.0, |&(_, radians)| radians),
            };
            self.phases[row] += radians;
            for antenna in 0..re_grid.antennas {
                let place = re_grid.place(antenna, row, &(0..re_grid.width));
                let (SplitMut { re, im }, turn) =
                    (re_grid.channel.get_mut(place), Complex32::cis(radians));
                for (re, im) in re.iter_mut().zip(im) {
                    Complex32 { re: *re, im: *im } = Complex32::new(*re, *im) * turn;
                }
            }
        }
    }
}
