//! Keeps a responder awake for a moment after a reply, while that spares the next opener a wake-up.

use std::time::{Duration, Instant};

/// How long it looks for the next event. That must cover the time in which the opener's CPU wakes, or each
/// open waits for two CPUs to wake. In a virtual machine on a busy host, one takes over 25 µs.
const WINDOW: Duration = Duration::from_micros(60);
/// While the looks find nothing, they become rarer, down to one in this many replies.
const MAX_PAUSE: u32 = 256;

#[derive(Default)]
pub struct Polling {
    /// How many replies went without a look after the last look that found nothing.
    pause: u32,
    left_of_pause: u32,
}

impl Polling {
    /// Returns once there is an event, or when the responder should sleep.
    pub fn poll(&mut self, mut has_event: impl FnMut() -> bool) {
        if self.left_of_pause > 0 {
            self.left_of_pause -= 1;
            return;
        }
        let began = Instant::now();
        while !has_event() {
            if began.elapsed() > WINDOW {
                self.pause = MAX_PAUSE.min(2 * self.pause + 1);
                self.left_of_pause = self.pause;
                return;
            }
            std::hint::spin_loop();
        }
        self.pause /= 2;
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    /// After how many of these replies it looks.
    fn looks(polling: &mut Polling, replies: u32, has_event: bool) -> u32 {
        let looks_once = |_| {
            let mut has_looked = false;
            polling.poll(|| {
                has_looked = true;
                has_event
            });
            u32::from(has_looked)
        };
        (0..replies).map(looks_once).sum()
    }

    #[test]
    fn it_looks_seldom_while_that_finds_nothing_and_always_once_it_does() {
        let mut polling = Polling::default();
        assert_eq!(looks(&mut polling, 100, true), 100);
        looks(&mut polling, 1000, false);
        assert_eq!(looks(&mut polling, 10 * (MAX_PAUSE + 1), false), 10);
        looks(&mut polling, MAX_PAUSE, true);
        assert_eq!(looks(&mut polling, 100, true), 100);
    }
}
