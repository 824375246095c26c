//! LIKE, for UTF-8 under a deterministic collation.

use memchr::memmem::Finder;

/// Each literal in a pattern takes some hundred bytes.
const MAX_BYTES: usize = 4096;

pub struct Pattern {
    /// What stands before the first `%`, between two, and after the last. Never empty.
    pieces: Vec<Vec<Token>>,
}

enum Token {
    Literal(Box<Finder<'static>>),
    AnyCharacter,
}

impl Pattern {
    /// `None` if it is too long, or ends in the escape character, which is an error for some texts only.
    pub fn new(pattern: &[u8]) -> Option<Self> {
        if pattern.len() > MAX_BYTES {
            return None;
        }
        let (mut pieces, mut literal, mut bytes) = (vec![Vec::new()], Vec::new(), pattern.iter());
        loop {
            match bytes.next() {
                Some(b'\\') => literal.push(*bytes.next()?),
                end @ (None | Some(b'%' | b'_')) => {
                    let piece = pieces.last_mut()?;
                    if !literal.is_empty() {
                        piece.push(Token::Literal(Finder::new(&literal).into_owned().into()));
                        literal.clear();
                    }
                    match end {
                        Some(b'_') => piece.push(Token::AnyCharacter),
                        Some(_) => pieces.push(Vec::new()),
                        None => return Some(Self { pieces }),
                    }
                }
                Some(&byte) => literal.push(byte),
            }
        }
    }

    pub(crate) fn matches(&self, text: &[u8]) -> bool {
        match &self.pieces[..] {
            [first, middle @ .., last] => after(first, text)
                .and_then(|rest| middle.iter().try_fold(rest, |rest, piece| after_first_match(piece, rest)))
                .is_some_and(|rest| ends_with(last, rest)),
            whole => whole.iter().all(|piece| after(piece, text).is_some_and(<[u8]>::is_empty)),
        }
    }
}

fn begins_character(byte: &u8) -> bool {
    byte & 0xC0 != 0x80
}

/// What is left of a text that begins with the tokens.
fn after<'a>(tokens: &[Token], text: &'a [u8]) -> Option<&'a [u8]> {
    tokens.iter().try_fold(text, |text, token| match token {
        Token::Literal(literal) => text.strip_prefix(literal.needle()),
        Token::AnyCharacter => {
            let rest = text.get(1..)?;
            Some(&rest[rest.iter().position(begins_character).unwrap_or(rest.len())..])
        }
    })
}

/// The first match leaves the most for the pieces that follow.
fn after_first_match<'a>(tokens: &[Token], mut text: &'a [u8]) -> Option<&'a [u8]> {
    let Some((Token::Literal(literal), others)) = tokens.split_first() else {
        let (any, others) =
            tokens.split_at(tokens.iter().take_while(|it| matches!(it, Token::AnyCharacter)).count());
        return if any.is_empty() { Some(text) } else { after_first_match(others, after(any, text)?) };
    };
    loop {
        text = &text[literal.find(text)?..];
        match after(others, &text[literal.needle().len()..]) {
            None => text = &text[1..],
            rest => return rest,
        }
    }
}

fn ends_with(tokens: &[Token], text: &[u8]) -> bool {
    let before = tokens.iter().try_rfold(text, |text, token| match token {
        Token::Literal(literal) => text.strip_suffix(literal.needle()),
        Token::AnyCharacter => Some(&text[..text.iter().rposition(begins_character)?]),
    });
    before.is_some()
}

#[cfg(test)]
mod tests {
    use super::*;

    fn by_definition(pattern: &[char], text: &[char]) -> bool {
        match pattern {
            [] => text.is_empty(),
            ['%', rest @ ..] => (0..=text.len()).any(|skipped| by_definition(rest, &text[skipped..])),
            ['_', rest @ ..] => !text.is_empty() && by_definition(rest, &text[1..]),
            ['\\', wanted, rest @ ..] | [wanted, rest @ ..] => {
                text.first() == Some(wanted) && by_definition(rest, &text[1..])
            }
        }
    }

    fn words(alphabet: &[char], longest: u32) -> Vec<Vec<char>> {
        let size = alphabet.len();
        let of_length = |length| {
            (0..size.pow(length))
                .map(move |n| (0..length).map(|at| alphabet[n / size.pow(at) % size]).collect())
        };
        (0..=longest).flat_map(of_length).collect()
    }

    #[test]
    fn every_short_pattern_matches_as_defined() {
        let texts = words(&['a', 'é', '%'], 4);
        for pattern in words(&['a', 'é', '%', '_', '\\'], 5) {
            let Some(compiled) = Pattern::new(String::from_iter(&pattern).as_bytes()) else {
                assert_eq!(pattern.last(), Some(&'\\'));
                continue;
            };
            for text in &texts {
                let found = compiled.matches(String::from_iter(text).as_bytes());
                assert_eq!(found, by_definition(&pattern, text), "{text:?} LIKE {pattern:?}");
            }
        }
    }
}
