//! Where a recording lost samples, as the `core:global_index` of its captures tells.

use std::path::Path;

use crate::formats::sigmf::Capture;

/// After longer than this no slot timing would hold, and the index more likely is a clock's
/// reading or joins two recordings.
const LONGEST_GAP_S: f64 = 60.0;

#[derive(Clone, Copy, Debug)]
pub(super) struct Gap {
    /// The sample that follows the gap, counted in the file.
    pub(super) before_sample: u64,
    pub(super) samples: u64,
}

/// The gaps in time order, and a warning if some jump cannot be one.
pub(super) fn find(
    captures: &[Capture],
    sample_rate_hz: f64,
    name: &Path,
) -> (Vec<Gap>, Option<String>) {
    let longest = (LONGEST_GAP_S * sample_rate_hz) as i128;
    let (mut gaps, mut warning) = (Vec::new(), None);
    // How far the radio's count is ahead of the file's.
    let mut ahead = 0;
    for capture in captures {
        let (before_sample, Some(index)) = (capture.first_sample, capture.global_index) else {
            continue;
        };
        let jump = i128::from(index) - i128::from(before_sample) - ahead;
        ahead += jump;
        if before_sample == 0 || jump == 0 {
            continue;
        }
        if (1..=longest).contains(&jump) {
            gaps.push(Gap {
                before_sample,
                samples: jump as u64,
            });
        } else if warning.is_none() {
            warning = Some(format!(
                "{}: core:global_index jumps by {jump} at sample {before_sample}, which is \
                 backwards or over {LONGEST_GAP_S} s, so the samples are read as unbroken",
                name.display()
            ));
        }
    }
    (gaps, warning)
}
