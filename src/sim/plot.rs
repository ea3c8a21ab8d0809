//! Curves as an SVG picture: error rate with its confidence interval, and throughput, against SNR.

use super::results::{Curve, Results};

const WIDTH: f64 = 760.0;
const LEFT: f64 = 70.0;
const RIGHT: f64 = WIDTH - 24.0;
const TOP: f64 = 20.0;
const RATE_HEIGHT: f64 = 320.0;
const THROUGHPUT_HEIGHT: f64 = 170.0;
/// Room under a panel for its ticks and their caption.
const AXIS_HEIGHT: f64 = 56.0;
const LEGEND_ROW: f64 = 19.0;
/// Okabe and Ito's, which colour-blind readers can tell apart.
const COLOURS: [&str; 7] = [
    "#0072b2", "#d55e00", "#009e73", "#cc79a7", "#e69f00", "#56b4e9", "#000000",
];

/// A range of values with a round step between ticks.
#[derive(Clone, Copy)]
struct Axis {
    low: f64,
    high: f64,
    step: f64,
}

impl Axis {
    fn around(values: impl Iterator<Item = f64>, most_steps: f64) -> Self {
        let ends = values.map(|x| (x, x));
        let (low, high) = (ends.reduce(|a, b| (a.0.min(b.0), a.1.max(b.1)))).unwrap_or_default();
        let least = if high > low { high - low } else { 1.0 } / most_steps;
        let decade = 10_f64.powf(least.log10().floor());
        let mut steps = [1.0, 2.0, 5.0].into_iter().map(|step| step * decade);
        let step = steps.find(|&step| step >= least).unwrap_or(10.0 * decade);
        let low = (low / step).floor() * step;
        let high = ((high / step).ceil() * step).max(low + step);
        Self { low, high, step }
    }

    fn ticks(self) -> impl Iterator<Item = f64> {
        let steps = ((self.high - self.low) / self.step).round() as u8;
        (0..=steps).map(move |n| ((self.low + f64::from(n) * self.step) * 1e6).round() / 1e6 + 0.0)
    }

    fn share(self, value: f64) -> f64 {
        ((value - self.low) / (self.high - self.low)).clamp(0.0, 1.0)
    }
}

struct Panel {
    x: Axis,
    y: Axis,
    top: f64,
    height: f64,
}

fn line([x1, y1]: [f64; 2], [x2, y2]: [f64; 2], style: &str) -> String {
    format!("<path d='M{x1:.1} {y1:.1}L{x2:.1} {y2:.1}' {style}/>\n")
}

fn text([x, y]: [f64; 2], anchor: &str, words: &str) -> String {
    let words = words.replace('&', "&amp;").replace('<', "&lt;");
    format!("<text x='{x:.1}' y='{y:.1}' text-anchor='{anchor}'>{words}</text>\n")
}

impl Panel {
    fn place(&self, x: f64, y: f64) -> [f64; 2] {
        [
            LEFT + (RIGHT - LEFT) * self.x.share(x),
            self.top + self.height * (1.0 - self.y.share(y)),
        ]
    }

    fn grid(&self, caption: &str, label: impl Fn(f64) -> String) -> String {
        const FAINT: &str = "stroke='#ddd'";
        let (mut svg, bottom) = (String::new(), self.top + self.height);
        for tick in self.x.ticks() {
            let [x, _] = self.place(tick, 0.0);
            svg += &line([x, self.top], [x, bottom], FAINT);
            svg += &text([x, bottom + 17.0], "middle", &tick.to_string());
        }
        for tick in self.y.ticks() {
            let [_, y] = self.place(0.0, tick);
            svg += &line([LEFT, y], [RIGHT, y], FAINT);
            svg += &text([LEFT - 7.0, y + 4.0], "end", &label(tick));
        }
        let middle = [0.5 * (LEFT + RIGHT), bottom + 36.0];
        svg += &text(middle, "middle", "SNR for each resource element, dB");
        let caption = text([-self.top - 0.5 * self.height, 18.0], "middle", caption);
        svg + &format!("<g transform='rotate(-90)'>{caption}</g>\n")
    }

    fn trace(&self, points: impl Iterator<Item = (f64, f64)>, pen: &Pen) -> String {
        let (mut path, mut dots) = (String::new(), String::new());
        for [x, y] in points.map(|(x, y)| self.place(x, y)) {
            path += &format!("{x:.1},{y:.1} ");
            dots += &format!("<circle cx='{x:.1}' cy='{y:.1}' r='2.5'/>");
        }
        let (stroke, colour) = (pen.stroke(), pen.colour);
        format!("<polyline points='{path}' fill='none' {stroke}/>\n<g fill='{colour}'>{dots}</g>\n")
    }
}

struct Pen {
    colour: &'static str,
    is_dashed: bool,
}

impl Pen {
    /// A bound is dashed, in the colour of the curve before it.
    fn for_each(curves: &[Curve]) -> Vec<Self> {
        let (mut colours, mut after_bound) = (0, true);
        let pen = |curve: &Curve| {
            let is_dashed = curve.settings["ideal"] == true;
            colours += usize::from(after_bound || !is_dashed);
            after_bound = is_dashed;
            let colour = COLOURS[(colours - 1) % COLOURS.len()];
            Self { colour, is_dashed }
        };
        curves.iter().map(pen).collect()
    }

    fn stroke(&self) -> String {
        let dashes = if self.is_dashed { "6 4" } else { "none" };
        let colour = self.colour;
        format!("stroke='{colour}' stroke-width='1.6' stroke-dasharray='{dashes}'")
    }
}

/// A point with no error has no place on a logarithmic scale: only its interval is drawn.
fn rates(curves: &[Curve], pens: &[Pen], x: Axis) -> String {
    let counts = |curve: &Curve| -> Vec<_> {
        let points = curve.measured();
        points
            .map(|p| (p.snr_db, p.tally.of(curve.metric)))
            .collect()
    };
    let lowest = (curves.iter().flat_map(counts))
        .map(|(_, count)| match count.errors {
            0 => count.interval()[1],
            _ => count.rate(),
        })
        .fold(0.1, f64::min);
    let y = Axis {
        low: lowest.log10().floor(),
        high: 0.0,
        step: 1.0,
    };
    let (top, height) = (TOP, RATE_HEIGHT);
    let panel = Panel { x, y, top, height };
    let mut svg = panel.grid("Error rate, with 95 % intervals", |power| match power {
        -3.0.. => format!("{:.*}", -power as usize, 10_f64.powf(power)),
        _ => format!("1e{power}"),
    });
    for (counts, pen) in curves.iter().map(counts).zip(pens) {
        let style = format!("stroke='{}' opacity='0.6'", pen.colour);
        for (snr_db, count) in &counts {
            let [low, high] = count
                .interval()
                .map(|end| panel.place(*snr_db, end.log10()));
            svg += &line(low, high, &style);
            for [x, y] in [low, high] {
                svg += &line([x - 3.0, y], [x + 3.0, y], &style);
            }
        }
        let with_errors = counts.iter().filter(|(_, count)| count.errors > 0);
        svg += &panel.trace(with_errors.map(|(x, n)| (*x, n.rate().log10())), pen);
    }
    svg
}

fn throughputs(curve: &Curve) -> impl Iterator<Item = (f64, f64)> {
    (curve.measured()).filter_map(|point| Some((point.snr_db, point.tally.throughput_mbps()?)))
}

pub(crate) fn svg(results: &Results) -> String {
    let (curves, pens) = (&results.curves, Pen::for_each(&results.curves));
    let points = curves.iter().flat_map(Curve::measured);
    let x = Axis::around(points.map(|point| point.snr_db), 14.0);
    let mut body = rates(curves, &pens, x);
    let mut top = TOP + RATE_HEIGHT + AXIS_HEIGHT;
    let mut speeds = curves.iter().flat_map(throughputs).map(|p| p.1).peekable();
    if speeds.peek().is_some() {
        let (y, height) = (Axis::around(speeds.chain([0.0]), 5.0), THROUGHPUT_HEIGHT);
        let panel = Panel { x, y, top, height };
        body += &panel.grid("Throughput, Mbit/s", |speed| speed.to_string());
        for (curve, pen) in curves.iter().zip(&pens) {
            body += &panel.trace(throughputs(curve), pen);
        }
        top += height + AXIS_HEIGHT;
    }
    for (curve, pen) in curves.iter().zip(&pens) {
        body += &line([LEFT, top], [LEFT + 28.0, top], &pen.stroke());
        body += &text([LEFT + 36.0, top + 4.0], "start", &curve.label);
        top += LEGEND_ROW;
    }
    format!(
        "<svg xmlns='http://www.w3.org/2000/svg' width='{WIDTH}' height='{top}' \
         viewBox='0 0 {WIDTH} {top}' font-family='sans-serif' font-size='12'>\n\
         <rect width='100%' height='100%' fill='white'/>\n{body}</svg>\n"
    )
}
