//! Frequencies and sample rates as people write them.

/// Reads `30720000`, `30_720_000`, `30.72e6`, `30.72M`, `30.72 Msps` or `5.9 GHz`, in either case.
/// The result is finite and not negative.
pub(crate) fn parse_hertz(text: &str) -> Result<f64, String> {
    let lower = text.trim().to_lowercase().replace('_', "");
    let scaled = ["hz", "sps", "s/s"]
        .into_iter()
        .find_map(|unit| lower.strip_suffix(unit))
        .unwrap_or(&lower);
    // Nobody means millihertz, so `m` is mega too.
    let (digits, exponent) = [('k', 3), ('m', 6), ('g', 9)]
        .into_iter()
        .find_map(|(prefix, exponent)| Some((scaled.strip_suffix(prefix)?, exponent)))
        .unwrap_or((scaled, 0));
    let digits = digits.trim_end();
    // Scaling in decimal keeps 30.72M exact, where a multiplication could round.
    let hertz = format!("{digits}e{exponent}")
        .parse()
        .or_else(|_| digits.parse().map(|x: f64| x * 10_f64.powi(exponent)));
    match hertz {
        Ok(hertz) if hertz < 0.0 => Err(format!("`{text}` is negative; give a number of hertz")),
        Ok(hertz) if hertz.is_finite() => Ok(hertz),
        _ if text.contains(',') => Err(format!(
            "`{text}` has a comma; write decimals with a point, as in 30.72M, \
             and group digits with _, as in 30_720_000"
        )),
        _ => Err(format!(
            "`{text}` is not a number of hertz; write it like 30720000, 30.72e6, 30.72M or 5.9GHz"
        )),
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn every_spelling_gives_the_exact_value() {
        for text in [
            "30720000",
            "30_720_000",
            "30.72e6",
            "30.72E+06",
            "30.72M",
            " 30.72 mhz ",
            "30720 kHz",
            "30.72Msps",
            "30.72 MS/s",
            "0.03072G",
            "3.072e4k",
        ] {
            assert_eq!(parse_hertz(text), Ok(30_720_000.0), "{text}");
        }
        assert_eq!(parse_hertz("5.914995 GHz"), Ok(5_914_995_000.0));
        assert_eq!(parse_hertz("0"), Ok(0.0));
    }

    #[test]
    fn what_is_not_a_frequency_is_refused() {
        for text in [
            "", "M", "fast", "nan", "inf", "1e999", "-5", "5 9", "5.9 THz",
        ] {
            assert!(parse_hertz(text).is_err(), "{text}");
        }
        assert!(parse_hertz("30,72M").unwrap_err().contains("comma"));
    }
}
