//! Arithmetic that cannot fail on any row that the query may see, so that the order of evaluation does not matter.

use super::{
    dice::Dice,
    draw::{Draw, Field, FromItem},
    types::Width,
};

/// Floats up to this size neither overflow nor underflow in the expressions drawn here.
pub const FLOAT_LIMIT: f64 = 1e12;

const CONSTANTS: [(&str, Width); 14] = [
    ("1", Width::Int4),
    ("0", Width::Int4),
    ("-3", Width::Int4),
    ("100", Width::Int4),
    ("2", Width::Int2),
    ("4000000000", Width::Int8),
    ("1", Width::Numeric),
    ("0.5", Width::Numeric),
    ("-1.250", Width::Numeric),
    ("0.00", Width::Numeric),
    ("100000000000000000.1", Width::Numeric),
    ("0.1", Width::Float4),
    ("-2.5", Width::Float8),
    ("-0", Width::Float8),
];

pub struct Number {
    pub sql: String,
    pub width: Width,
    /// No finite value is larger.
    pub magnitude: f64,
    pub has_special: bool,
    /// Equal values may have different scales.
    mixes_scales: bool,
}

pub fn limit(width: Width) -> f64 {
    [32_766.0, 2e9, 9e18, 1e200, FLOAT_LIMIT, FLOAT_LIMIT][width as usize]
}

impl Number {
    fn of(field: Field) -> Self {
        let Field { sql, column } = field;
        let width = column.kind.width().expect("the column is a number");
        let (magnitude, has_special) = (column.magnitude, column.has_special);
        Self { sql, width, magnitude, has_special, mixes_scales: column.kind.canonical.is_some() }
    }

    pub fn canonical(&self) -> Option<&'static str> {
        self.width.canonical().filter(|_| self.mixes_scales || self.width.is_float())
    }

    fn fits(&self, width: Width) -> bool {
        self.magnitude <= limit(width).min(if self.width.is_float() { FLOAT_LIMIT } else { f64::MAX })
            && (width >= Width::Numeric || !self.has_special)
    }

    /// Unchanged if the cast could fail.
    fn cast(self, width: Width) -> Self {
        if !self.fits(width) {
            return self;
        }
        let mixes_scales = width >= Width::Numeric && (self.mixes_scales || self.width.is_float());
        let sql = format!("{}::{}", self.sql, width.name());
        Self { sql, width, magnitude: self.magnitude + 1.0, mixes_scales, ..self }
    }

    /// In a wider type if need be, and the left side alone if none will do.
    fn apply(self, operator: char, right: Self) -> Self {
        let magnitude = match operator {
            '*' => self.magnitude.max(1.0) * right.magnitude.max(1.0),
            _ => self.magnitude + right.magnitude,
        };
        let width = match self.width.max(right.width) {
            Width::Float4 if self.width != right.width => Width::Float8,
            width => width,
        };
        if magnitude <= limit(width) {
            Self {
                sql: format!("({} {operator} {})", self.sql, right.sql),
                width,
                magnitude,
                has_special: self.has_special || right.has_special,
                mixes_scales: self.mixes_scales || right.mixes_scales,
            }
        } else if width < Width::Numeric {
            self.cast(if magnitude <= limit(Width::Int8) { Width::Int8 } else { Width::Numeric })
                .apply(operator, right)
        } else {
            self
        }
    }
}

impl<'a> Draw<'a> {
    /// An expression of types up to `widest`.
    pub fn number(&mut self, scope: &[FromItem<'a>], widest: Width, depth: usize) -> Number {
        if depth == 0 {
            return Number::of(
                self.field_where(scope, |it| it.kind.width().is_some_and(|width| width <= widest)),
            );
        }
        let deeper = self.below(depth);
        let left = self.number(scope, widest, deeper);
        match self.below(21) {
            0..12 => {
                let (operator, right) =
                    (self.one_of(&['+', '-', '*']), self.operand(scope, widest, depth - 1));
                if self.one_in(4) { right.apply(operator, left) } else { left.apply(operator, right) }
            }
            12 | 13 if left.magnitude <= limit(left.width) => {
                Number { sql: format!("(- {})", left.sql), ..left }
            }
            14..16 => left.cast(self.one_of(&Width::ALL[..=widest as usize])),
            16 if left.magnitude < 1e9 && !left.has_special => {
                let sql = format!("{}::numeric(14, {})", left.sql, self.below(4));
                Number {
                    sql,
                    width: Width::Numeric,
                    magnitude: left.magnitude + 1.0,
                    mixes_scales: false,
                    ..left
                }
            }
            17 if left.width <= Width::Int8 => {
                let sql = format!("({} {} {})", left.sql, self.one_of(&['/', '%']), self.one_of(&[7, -3, 2]));
                Number { sql, width: left.width.max(Width::Int4), ..left }
            }
            _ => self.choice(scope, widest, left),
        }
    }

    pub fn operand(&mut self, scope: &[FromItem<'a>], widest: Width, depth: usize) -> Number {
        let (text, width) = self.one_of(&CONSTANTS);
        if width > widest || self.one_in(2) {
            return self.number(scope, widest, depth);
        }
        let sql = self.supply(width.name(), [(); 2].map(|()| format!("'{text}'::{}", width.name())));
        let magnitude = text.parse::<f64>().expect("the constants are numbers").abs();
        Number { sql, width, magnitude, has_special: false, mixes_scales: false }
    }

    fn choice(&mut self, scope: &[FromItem<'a>], widest: Width, then: Number) -> Number {
        let (condition, otherwise) = (self.comparison(scope), self.operand(scope, widest, 0));
        let (width, magnitude) = (then.width.max(otherwise.width), then.magnitude.max(otherwise.magnitude));
        if self.one_in(4) || magnitude > limit(width) {
            return Number { sql: format!("CASE WHEN {condition} THEN {} END", then.sql), ..then };
        }
        Number {
            sql: format!("CASE WHEN {condition} THEN {} ELSE {} END", then.sql, otherwise.sql),
            width,
            magnitude,
            has_special: then.has_special || otherwise.has_special,
            mixes_scales: width >= Width::Numeric,
        }
    }
}
