//! Finds which of many words a text has, in one pass and in either case.

use aho_corasick::{
    Anchored,
    automaton::{Automaton as _, StateID},
    dfa::DFA,
};

/// Each step of the automaton waits for the one before, so several parts of a text are read side by side.
const PARTS: usize = 4;

pub struct Words {
    automaton: DFA,
    start: StateID,
}

impl Words {
    #[expect(
        clippy::expect_used,
        reason = "the words are those of `rules.yaml`, which is compiled in"
    )]
    pub fn new(words: impl IntoIterator<Item: AsRef<[u8]>>) -> Self {
        let automaton = DFA::builder()
            .ascii_case_insensitive(true)
            .prefilter(false)
            .build(words)
            .expect("few words");
        let start = automaton.start_state(Anchored::No).expect("it is not anchored");
        Self { automaton, start }
    }

    /// Calls `found` with the number of each word that occurs, at least once.
    pub fn search(&self, text: &[u8], mut found: impl FnMut(usize)) {
        let automaton = &self.automaton;
        let step = text.len() / PARTS;
        // The parts overlap, so that no word falls between two.
        let length = step + PARTS + automaton.max_pattern_len();
        let mut states = [self.start; PARTS];
        for offset in 0..length {
            for (part, state) in states.iter_mut().enumerate() {
                let Some(byte) = text.get(part * step + offset) else { continue };
                *state = automaton.next_state(Anchored::No, *state, *byte);
                if automaton.is_special(*state) && automaton.is_match(*state) {
                    let words = (0..automaton.match_len(*state))
                        .map(|at| automaton.match_pattern(*state, at));
                    words.for_each(|word| found(word.as_usize()));
                }
            }
        }
    }
}

#[cfg(test)]
mod tests {
    use std::collections::BTreeSet;

    use proptest::prelude::*;

    use super::*;

    proptest! {
        #![proptest_config(testbed::seeded())]

        #[test]
        fn it_finds_the_words_that_a_plain_search_finds(text in "[abAB]{0,60}") {
            let words = ["aaaab", "bbabb", "abababa", "baab"];
            let mut found = BTreeSet::new();
            Words::new(words).search(text.as_bytes(), |word| found.extend([word]));
            let expected = (0..words.len()).filter(|at| text.to_lowercase().contains(words[*at]));
            prop_assert_eq!(found, BTreeSet::from_iter(expected));
        }
    }
}
