//! Draws measures over time as SVG, in panels one above the other.

const WIDTH: f64 = 640.0;
const HEIGHT: f64 = 90.0;
const LEFT: f64 = 50.0;
/// For a panel's title above it, and the times below.
const GAP: f64 = 50.0;
const COLOURS: [&str; 3] = ["#0072b2", "#d55e00", "#009e73"];
/// More samples than this are thinned, to keep the file small.
const MOST_POINTS: usize = 300;

pub struct Panel<'a> {
    pub title: &'a str,
    /// Names, each with its evenly spaced samples.
    pub lines: Vec<(&'a str, &'a [f64])>,
}

pub fn svg(panels: &[Panel<'_>], minutes: f64) -> String {
    let (width, height) = (LEFT + WIDTH + 30.0, panels.len() as f64 * (HEIGHT + GAP) + 5.0);
    let placed = panels.iter().zip(0..).map(|(panel, at)| {
        let top = f64::from(at) * (HEIGHT + GAP) + 28.0;
        format!("<g transform='translate({LEFT} {top})'>\n{}</g>\n", panel.draw(minutes))
    });
    format!(
        "<svg xmlns='http://www.w3.org/2000/svg' width='{width}' height='{height}' font-family='sans-serif' \
         font-size='12'>\n<rect width='100%' height='100%' fill='white'/>\n{}</svg>\n",
        String::from_iter(placed)
    )
}

impl Panel<'_> {
    fn draw(&self, minutes: f64) -> String {
        let top = round_up(self.lines.iter().flat_map(|(_, samples)| *samples).copied().fold(1.0, f64::max));
        let (mut legend, mut drawing) = (String::new(), String::new());
        for share in [0.0, 0.5, 1.0] {
            let (y, value) = (HEIGHT * (1.0 - share), top * share);
            drawing += &format!(
                "<path d='M0 {y}h{WIDTH}' stroke='#ddd'/><text x='-6' y='{}' text-anchor='end'>{value}</text>\n",
                y + 4.0
            );
        }
        for share in [0.0, 0.25, 0.5, 0.75, 1.0] {
            let (x, y, time) = (WIDTH * share, HEIGHT + 15.0, (minutes * share * 10.0).round() / 10.0);
            drawing += &format!("<text x='{x}' y='{y}' text-anchor='middle'>{time} min</text>\n");
        }
        for ((name, samples), colour) in self.lines.iter().zip(COLOURS) {
            let points = samples.iter().enumerate().step_by(samples.len().div_ceil(MOST_POINTS).max(1));
            let points = String::from_iter(points.map(|(at, value)| {
                format!(
                    "{:.0},{:.1} ",
                    WIDTH * (at + 1) as f64 / samples.len() as f64,
                    HEIGHT * (1.0 - value / top)
                )
            }));
            drawing += &format!("<polyline fill='none' stroke='{colour}' points='{points}'/>\n");
            legend += &format!("<tspan dx='16' fill='{colour}'>{name}</tspan>");
        }
        format!("<text y='-9'><tspan font-weight='bold'>{}</tspan>{legend}</text>\n{drawing}", self.title)
    }
}

/// Rounds up to one significant digit.
fn round_up(value: f64) -> f64 {
    let unit = 10_f64.powf(value.log10().floor());
    (value / unit).ceil() * unit
}
