//! Draws ratios as SVG: bars that start at 1, on a logarithmic axis, each with a mark at its target.

use crate::report::{self, Row, times};

const LINE: f64 = 20.0;
const TOP: f64 = 62.0;
/// Enough for the average letter of a label.
const LETTER: f64 = 6.6;
/// The axis reaches this many doublings to each side of 1. Longer bars are cut off.
const DOUBLINGS: i32 = 5;
const DOUBLING: f64 = 32.0;
const FASTER: &str = "#0072b2";
const SLOWER: &str = "#999";
const MISSED: &str = "#d55e00";

pub struct Bar {
    pub label: String,
    pub ratio: f64,
    pub target: Option<f64>,
    /// Stands to the right of the bar.
    pub note: String,
}

impl From<&Row> for Bar {
    fn from(row: &Row) -> Self {
        Self {
            label: row.work.replace('`', ""),
            ratio: row.ratio,
            target: row.target,
            note: row.peer.clone(),
        }
    }
}

/// `notes` heads the column of the bars' notes.
pub fn svg(title: &str, notes: &str, bars: &[Bar]) -> String {
    let room = |texts: &mut dyn Iterator<Item = &str>| {
        (texts.map(|text| text.chars().count()).max().unwrap_or(0) as f64 * LETTER).ceil() + 20.0
    };
    let half = offset(f64::INFINITY);
    // Everything is placed from where the ratio is 1.
    let middle = room(&mut bars.iter().map(|bar| bar.label.as_str())) + half;
    let width = middle + half + 60.0 + room(&mut bars.iter().map(|bar| bar.note.as_str()).chain([notes]));
    let length = bars.len() as f64 * LINE;

    let mut drawing = format!("<text x='{}' y='-6' fill='#666'>{}</text>\n", half + 65.0, escaped(notes));
    for doublings in -DOUBLINGS..=DOUBLINGS {
        let (x, fraction) = (f64::from(doublings) * DOUBLING, if doublings < 0 { "1/" } else { "" });
        let (colour, number) = (if doublings == 0 { "#666" } else { "#ddd" }, 1 << doublings.abs());
        drawing += &format!(
            "<path d='M{x} 0v{length}' stroke='{colour}'/>\
             <text x='{x}' y='-6' text-anchor='middle' fill='#666'>{fraction}{number}</text>\n"
        );
    }
    for (at, bar) in bars.iter().enumerate() {
        drawing += &format!("<g transform='translate(0 {})'>{}</g>\n", at as f64 * LINE, bar.draw(half));
    }
    format!(
        "<svg xmlns='http://www.w3.org/2000/svg' width='{width}' height='{}' font-family='sans-serif' \
         font-size='12'>\n<rect width='100%' height='100%' fill='white'/>\n\
         <text x='10' y='18' font-weight='bold'>{}: times as fast as the peer</text>\n\
         <text x='10' y='35' fill='#666'>A black mark is a target. An orange bar misses it.</text>\n\
         <g transform='translate({middle} {TOP})'>\n{drawing}</g>\n</svg>\n",
        TOP + length + 10.0,
        escaped(title)
    )
}

impl Bar {
    fn draw(&self, half: f64) -> String {
        let end = offset(self.ratio);
        let colour = match (report::misses(self.ratio, self.target), self.ratio >= 1.0) {
            (true, _) => MISSED,
            (false, true) => FASTER,
            (false, false) => SLOWER,
        };
        let mark =
            |target| format!("<path d='M{:.1} 1v18' stroke='black' stroke-width='2'/>", offset(target));
        format!(
            "<text x='{}' y='14' text-anchor='end'>{}</text>\
             <rect x='{:.1}' y='4' width='{:.1}' height='12' fill='{colour}'/>{}\
             <text x='{}' y='14' text-anchor='end'>{}</text><text x='{}' y='14' fill='#666'>{}</text>",
            -half - 10.0,
            escaped(&self.label),
            end.min(0.0),
            end.abs().max(1.0),
            self.target.map(mark).unwrap_or_default(),
            half + 50.0,
            times(self.ratio),
            half + 65.0,
            escaped(&self.note),
        )
    }
}

/// How far to the right of 1 a ratio is.
fn offset(ratio: f64) -> f64 {
    let most = f64::from(DOUBLINGS);
    ratio.log2().clamp(-most, most) * DOUBLING
}

fn escaped(text: &str) -> String {
    text.replace('&', "&amp;").replace('<', "&lt;")
}
