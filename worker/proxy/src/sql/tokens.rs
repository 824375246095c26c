//! What can be told from a text's tokens, without parsing it.

use std::ops::Range;

use pg_query::protobuf::{ScanToken, Token};
use sha2::{Digest, Sha256};

use super::{Route, lexer::rescanned_bytes};

pub(super) struct Tokens<'a> {
    sql: &'a str,
    /// Without the comments.
    tokens: Vec<ScanToken>,
    pub hint: Option<Route>,
}

fn is(token: Option<&ScanToken>, kind: Token) -> bool {
    token.is_some_and(|token| token.token == kind as i32)
}

/// A text is not scanned if the scanner would read more bytes than this a second time.
const MAX_RESCANNED_BYTES: usize = 1 << 20;

const OPEN: Token = Token::Ascii40;
const CLOSE: Token = Token::Ascii41;
const DOT: Token = Token::Ascii46;
const SEMICOLON: Token = Token::Ascii59;

impl<'a> Tokens<'a> {
    pub fn of(sql: &'a str) -> Option<Self> {
        // No shorter text can cost that much, and most are shorter.
        if sql.len() > MAX_RESCANNED_BYTES.isqrt() && rescanned_bytes(sql) > MAX_RESCANNED_BYTES {
            return None;
        }
        let (mut tokens, mut hint) = (pg_query::scan_tokens(sql).ok()?, None);
        tokens.retain(|token| {
            let is_comment = is(Some(token), Token::CComment) || is(Some(token), Token::SqlComment);
            if is_comment {
                hint = hint.or_else(|| hint_in(text_of(sql, token)));
            }
            !is_comment
        });
        Some(Self { sql, tokens, hint })
    }

    pub fn len(&self) -> usize {
        self.tokens.len()
    }

    fn text(&self, at: usize) -> &'a str {
        self.tokens.get(at).map_or("", |token| text_of(self.sql, token))
    }

    fn is(&self, at: usize, kind: Token) -> bool {
        is(self.tokens.get(at), kind)
    }

    fn names(&self, at: usize, name: &str) -> bool {
        self.text(at).trim_matches('"').eq_ignore_ascii_case(name)
    }

    /// Returns a hash that is equal for texts which mean the same to the proxy. It leaves most constants out.
    pub fn shape(&self) -> [u8; 32] {
        let mut shape = Vec::with_capacity(self.sql.len() + self.len() + 1);
        shape.push(self.hint.map_or(0, |route| 1 + route as u8));
        let mut keeps_constants = false;
        for (at, token) in self.tokens.iter().enumerate() {
            let begins = at == 0 || self.is(at - 1, SEMICOLON);
            keeps_constants |= begins
                && [Token::Create, Token::Do, Token::Set, Token::BeginP, Token::Start]
                    .iter()
                    .any(|&it| self.is(at, it))
                || self.names(at, "set_config");
            match [Token::Iconst, Token::Fconst, Token::Sconst].iter().position(|&kind| is(Some(token), kind))
            {
                Some(kind) if !keeps_constants => shape.push(1 + kind as u8),
                _ => shape.extend_from_slice(self.text(at).as_bytes()),
            }
            shape.push(0);
        }
        Sha256::digest(shape).into()
    }

    fn depth_change(token: &ScanToken) -> isize {
        let any = |kinds: [Token; 2]| isize::from(kinds.iter().any(|&kind| is(Some(token), kind)));
        any([OPEN, Token::Ascii91]) - any([CLOSE, Token::Ascii93])
    }

    /// How deep its brackets nest.
    pub fn depth(&self) -> usize {
        let depths = self.tokens.iter().scan(0, |depth, token| {
            *depth = (*depth + Self::depth_change(token)).max(0);
            Some(*depth)
        });
        depths.max().unwrap_or(0).unsigned_abs()
    }

    /// Returns the numbers of the tokens that begin at these bytes. It returns none for a text with parameters, whose
    /// constants cannot become parameters too.
    pub fn numbers_of(&self, starts: &[i32]) -> Option<Vec<usize>> {
        let has_parameters = (0..self.len()).any(|at| self.is(at, Token::Param));
        let numbers =
            starts.iter().map(|start| self.tokens.binary_search_by_key(start, |token| token.start).ok());
        if has_parameters { Some(Vec::new()) } else { numbers.collect() }
    }

    /// Where these tokens are, if each is an integer in decimal, or a string that needs no unescaping.
    pub fn plain_constants(&self, numbers: &[usize]) -> Option<Vec<Range<usize>>> {
        let place = |&at: &usize| {
            let is_plain = match self.text(at).as_bytes() {
                [b'\'', text @ .., b'\''] => self.is(at, Token::Sconst) && !text.contains(&b'\''),
                digits => self.is(at, Token::Iconst) && digits.iter().all(u8::is_ascii_digit),
            };
            is_plain.then(|| self.tokens[at].start as usize..self.tokens[at].end as usize)
        };
        numbers.iter().map(place).collect()
    }

    /// Whether it names an object that only nodes have.
    pub fn needs_a_node(&self) -> bool {
        let is_ours = |at| self.names(at, "tailrace") || self.names(at, "tailrace_graph");
        (0..self.len()).any(|at| self.is(at + 1, DOT) && is_ours(at))
    }
}

fn text_of<'a>(sql: &'a str, token: &ScanToken) -> &'a str {
    sql.get(token.start as usize..token.end as usize).unwrap_or_default()
}

/// Reads a routing hint. Any comment that begins with `tailrace` and does not say `node` means the primary, since a
/// node could take it for the proxy's own.
fn hint_in(comment: &str) -> Option<Route> {
    let words = comment.trim_matches(|c: char| "/*-".contains(c) || c.is_whitespace());
    let route = words.get(..8).filter(|start| start.eq_ignore_ascii_case("tailrace")).map(|_| &words[8..])?;
    let route = route.trim_start_matches([':', ' ']);
    Some(if route.eq_ignore_ascii_case(Route::Node.name()) { Route::Node } else { Route::Primary })
}
