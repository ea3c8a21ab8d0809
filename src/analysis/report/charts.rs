//! A report's pictures. Each is `None` if the logs have nothing for it.

use super::statistics::{Statistics, TimeHistogram};
use crate::event::LossCause;
use crate::formats::svg::{
    AXIS_HEIGHT, Axis, COLOURS, Panel, Pen, TOP, WIDTH, escaped, line, picture, text,
};
use crate::stack::Position;

const HEIGHT: f64 = 260.0;
const MAP_HEIGHT: f64 = 420.0;
const DISTANCE: &str = "Distance, m";
const SHARE: Axis = Axis {
    low: 0.0,
    high: 100.0,
    step: 20.0,
};
/// The least reception ratio of each colour on the map.
const GRADES: [(f64, &str, &str); 4] = [
    (0.95, "#0072b2", "95 % or more received"),
    (0.8, "#56b4e9", "80 to 95 %"),
    (0.5, "#e69f00", "50 to 80 %"),
    (0.0, "#b2182b", "under 50 %"),
];
const NO_GRADE: (&str, &str) = ("#999999", "nothing to receive");

type Series = (String, Vec<(f64, f64)>);

fn pen(colour: &'static str) -> Pen {
    Pen {
        colour,
        is_dashed: false,
    }
}

fn panel(x: Axis, y: Axis) -> Panel {
    Panel {
        x,
        y,
        top: TOP,
        height: HEIGHT,
    }
}

/// `extra` is drawn under the curves.
fn curves(
    panel: &Panel,
    [x_caption, y_caption]: [&str; 2],
    extra: &str,
    series: &[Series],
) -> String {
    let pens: Vec<_> = COLOURS
        .into_iter()
        .cycle()
        .take(series.len())
        .map(pen)
        .collect();
    let mut body = panel.grid(x_caption, y_caption, |tick| tick.to_string()) + extra;
    for ((_, points), pen) in series.iter().zip(&pens) {
        body += &panel.curve(points, pen);
    }
    let legend = pens
        .iter()
        .zip(series.iter().map(|it| &*it.0))
        .filter(|it| !it.1.is_empty());
    picture(body, TOP + HEIGHT + AXIS_HEIGHT, legend.take(COLOURS.len()))
}

fn distance_axis(statistics: &Statistics, bins: impl Iterator<Item = u32>) -> Option<Axis> {
    let end_m = bins.max()? + statistics.bin_m();
    Some(Axis::around([0.0, f64::from(end_m)].into_iter(), 12.0))
}

fn middle(statistics: &Statistics, from_m: u32) -> f64 {
    f64::from(from_m) + 0.5 * f64::from(statistics.bin_m())
}

pub(super) fn reception(statistics: &Statistics) -> Option<String> {
    let bins = statistics.binned(&statistics.main().0.by_distance);
    let points = bins
        .iter()
        .filter_map(|(&from_m, it)| Some((middle(statistics, from_m), 100.0 * it.ratio.share()?)));
    let panel = panel(distance_axis(statistics, bins.keys().copied())?, SHARE);
    Some(curves(
        &panel,
        [DISTANCE, "Received, %"],
        "",
        &[(String::new(), points.collect())],
    ))
}

/// The lost share of each bin, stacked by cause.
pub(super) fn causes(statistics: &Statistics) -> Option<String> {
    let bins = statistics.binned(&statistics.main().0.by_distance);
    let panel = panel(distance_axis(statistics, bins.keys().copied())?, SHARE);
    let colour = |cause: LossCause| {
        *COLOURS
            .get(cause as usize)
            .unwrap_or(if cause == LossCause::Unknown {
                &"#999999"
            } else {
                &"#f0e442"
            })
    };
    let mut body = panel.grid(DISTANCE, "Lost, %", |tick| tick.to_string());
    for (&from_m, counts) in &bins {
        let (mut below, half) = (0.0, 0.42 * f64::from(statistics.bin_m()));
        for (&cause, &count) in &counts.causes {
            let above = below + 100.0 * count as f64 / counts.ratio.total as f64;
            let [left, top] = panel.place(middle(statistics, from_m) - half, above);
            let [right, bottom] = panel.place(middle(statistics, from_m) + half, below);
            let (width, height, fill) = (right - left, bottom - top, colour(cause));
            body += &format!(
                "<rect x='{left:.1}' y='{top:.1}' width='{width:.1}' height='{height:.1}' fill='{fill}'/>\n"
            );
            below = above;
        }
    }
    let legend: Vec<_> = statistics
        .main()
        .0
        .all
        .causes
        .keys()
        .map(|&it| (pen(colour(it)), it.words()))
        .collect();
    legend.first()?;
    Some(picture(
        body,
        TOP + HEIGHT + AXIS_HEIGHT,
        legend.iter().map(|it| (&it.0, it.1)),
    ))
}

pub(super) fn rsrp(statistics: &Statistics) -> Option<String> {
    let (levels, unit) = statistics
        .levels
        .iter()
        .zip(["dBm", "dBFS"])
        .find(|it| !it.0.is_empty())?;
    let bins = statistics.binned(levels);
    let spreads = || {
        bins.iter()
            .map(|(&from_m, level)| (middle(statistics, from_m), level.spread()))
    };
    let ends = spreads().flat_map(|(_, (mean, deviation))| [mean - deviation, mean + deviation]);
    let panel = panel(
        distance_axis(statistics, bins.keys().copied())?,
        Axis::around(ends, 7.0),
    );
    let bars = spreads().map(|(x, (mean, deviation))| {
        line(
            panel.place(x, mean - deviation),
            panel.place(x, mean + deviation),
            "stroke='#0072b2' opacity='0.6'",
        )
    });
    let series = [(
        String::new(),
        spreads().map(|(x, (mean, _))| (x, mean)).collect(),
    )];
    Some(curves(
        &panel,
        [DISTANCE, &format!("RSRP, {unit}")],
        &bars.collect::<String>(),
        &series,
    ))
}

pub(super) fn distribution(times: &TimeHistogram, caption: &str) -> Option<String> {
    // The longest few would squeeze all others into a corner.
    let end_ms = 1.2 * times.quantile(0.99)?;
    let (mut points, mut before) = (vec![(0.0, 0.0)], 0.0);
    for (ms, share) in times.cumulative().take_while(|it| it.0 <= end_ms) {
        points.extend([(ms, before), (ms, 100.0 * share)]);
        before = 100.0 * share;
    }
    let panel = panel(Axis::around([0.0, end_ms].into_iter(), 12.0), SHARE);
    points.push((panel.x.high, before));
    let body = panel.grid(caption, "No longer than that, %", |tick| tick.to_string());
    Some(picture(
        body + &panel.polyline(points.into_iter(), &pen(COLOURS[0])),
        TOP + HEIGHT + AXIS_HEIGHT,
        std::iter::empty(),
    ))
}

pub(super) fn load(statistics: &Statistics) -> Option<String> {
    let (first_us, last_us) = statistics.span?;
    let (unit_us, caption) = if last_us - first_us > 600_000_000 {
        (60e6, "Minutes from the start")
    } else {
        (1e6, "Seconds from the start")
    };
    let mut series = Vec::<Series>::new();
    for (name, timeline) in statistics.names.iter().zip(&statistics.timelines) {
        let points = timeline
            .iter()
            .filter_map(|(us, it)| Some(((us - first_us) as f64 / unit_us, 100.0 * it.cbr()?)));
        series.push((name.clone(), points.collect()));
    }
    let most = series
        .iter()
        .flat_map(|it| &it.1)
        .map(|it| it.1)
        .reduce(f64::max)?;
    let x = Axis::around(
        [0.0, (last_us - first_us) as f64 / unit_us].into_iter(),
        12.0,
    );
    Some(curves(
        &panel(x, Axis::around([0.0, most.max(1.0)].into_iter(), 5.0)),
        [caption, "CBR, %"],
        "",
        &series,
    ))
}

/// North is up, and there is no map behind it, which would need the internet.
pub(super) fn route(statistics: &Statistics) -> Option<String> {
    const MARGIN: f64 = 40.0;
    let legs = || {
        statistics
            .timelines
            .iter()
            .flat_map(|timeline| timeline.legs())
    };
    let origin = legs().next()?.2[0];
    let bounds = |axis: usize| {
        let values = legs()
            .flat_map(|leg| leg.2)
            .map(|it| origin.offset_m(it)[axis]);
        values.fold((0.0, 0.0), |(low, high): (f64, f64), it| {
            (low.min(it), high.max(it))
        })
    };
    let ((west, east), (south, north)) = (bounds(0), bounds(1));
    let scale = ((WIDTH - 4.0 * MARGIN) / (east - west).max(20.0))
        .min((MAP_HEIGHT - 2.0 * MARGIN) / (north - south).max(20.0));
    let height = (north - south) * scale + 3.0 * MARGIN;
    let place = |position: Position| {
        let [x, y] = origin.offset_m(position);
        [
            0.5 * WIDTH + (x - 0.5 * (west + east)) * scale,
            MARGIN + (north - y) * scale,
        ]
    };
    let mut body = String::new();
    for (_, time_bin, ends) in legs() {
        let share = statistics.quality(time_bin).share();
        let colour = GRADES
            .iter()
            .find(|grade| share >= Some(grade.0))
            .map_or(NO_GRADE.0, |it| it.1);
        body += &line(
            place(ends[0]),
            place(ends[1]),
            &format!("stroke='{colour}' stroke-width='6' stroke-linecap='round'"),
        );
    }
    for (name, timeline) in statistics.names.iter().zip(&statistics.timelines) {
        if let Some([x, y]) = timeline.legs().last().map(|leg| place(leg.2[1])) {
            let title = escaped(name);
            body += &format!(
                "<circle cx='{x:.1}' cy='{y:.1}' r='6' fill='white' stroke='black' stroke-width='2'><title>{title}</title></circle>\n"
            );
            body += &text([x, y - 12.0], "middle", name);
        }
    }
    let bar_m = Axis::around([0.0, WIDTH / scale].into_iter(), 8.0).step;
    let (right, y) = (WIDTH - MARGIN, height - 0.5 * MARGIN);
    body += &line(
        [right - bar_m * scale, y],
        [right, y],
        "stroke='black' stroke-width='2'",
    );
    body += &text(
        [right - 0.5 * bar_m * scale, y - 6.0],
        "middle",
        &format!("{bar_m} m"),
    );
    let grades = GRADES.iter().map(|it| (it.1, it.2)).chain([NO_GRADE]);
    let legend: Vec<_> = grades.map(|(colour, words)| (pen(colour), words)).collect();
    Some(picture(body, height, legend.iter().map(|it| (&it.0, it.1))))
}
