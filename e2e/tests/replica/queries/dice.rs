use rand::{RngExt, rngs::StdRng};

/// Random choices, for the tables and for the queries.
pub trait Dice {
    fn below(&mut self, end: usize) -> usize;

    fn one_in(&mut self, times: usize) -> bool {
        self.below(times) == 0
    }

    fn one_of<T: Copy>(&mut self, choices: &[T]) -> T {
        choices[self.below(choices.len())]
    }

    fn any<T>(&mut self, choices: impl IntoIterator<Item = T>) -> Option<T> {
        let mut choices = Vec::from_iter(choices);
        (!choices.is_empty()).then(|| choices.swap_remove(self.below(choices.len())))
    }

    fn weighted<'a, T>(&mut self, choices: &'a [T], weight: impl Fn(&T) -> usize) -> &'a T {
        let mut left = self.below(choices.iter().map(&weight).sum());
        let reached = |choice: &&T| left.checked_sub(weight(choice)).map(|rest| left = rest).is_none();
        choices.iter().find(reached).expect("the draw is below the sum of the weights")
    }

    /// The text once in so many times, and otherwise nothing.
    fn maybe(&mut self, times: usize, text: &'static str) -> &'static str {
        if self.one_in(times) { text } else { "" }
    }
}

impl Dice for StdRng {
    fn below(&mut self, end: usize) -> usize {
        self.random_range(0..end)
    }
}
