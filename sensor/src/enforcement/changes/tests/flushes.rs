//! A flush ends when all before it is reported, and alters nothing that is.

use proptest::prelude::*;

use super::{
    editors::SAVES,
    replay::{FILES, Replay, WATCH, replay},
};
use crate::enforcement::coverage::model::Model;

#[test]
fn a_flush_with_nothing_to_wait_for_ends_at_once() {
    assert_eq!(replay("flush"), ["0: flushed"]);
}

#[test]
fn a_flush_ends_with_the_report_of_the_last_change() {
    assert_eq!(replay("rm a; wait 100; flush; wait 900"), ["300: Deleted a", "300: flushed"]);
}

#[test]
fn a_flush_waits_for_a_write_to_a_file_that_stays_open() {
    assert_eq!(
        replay("append a; flush; wait 900"),
        ["500: Modified a with both hashes", "500: flushed"]
    );
}

#[test]
fn a_flush_has_a_closed_file_hashed_without_the_pause() {
    let mut replay = Replay::new(Model::new(&FILES).with_size("/conf/a", 4 << 20), WATCH);
    assert_eq!(
        replay.run("store-unseen a; close a; flush; wait 9000"),
        ["300: Modified a with both hashes", "300: flushed"]
    );
}

#[test]
fn a_workload_that_never_pauses_keeps_no_flush_waiting() {
    let transcript =
        replay(&format!("append a; flush{}", "; wait 100; append a; append b".repeat(60)));
    assert!(transcript.contains(&"2200: flushed".to_owned()), "{transcript:?}");
}

#[test]
fn a_flush_reports_a_swap_file_only_if_its_editor_has_ended() {
    assert_eq!(
        replay("as vim; touch .a.swp; wait 400; flush; exit vim; wait 100; flush"),
        ["400: flushed", "500: Created .a.swp by vim", "500: flushed"]
    );
}

proptest! {
    #![proptest_config(testbed::seeded())]

    #[test]
    fn flushes_between_the_steps_of_a_save_do_not_split_it(
        save in prop::sample::select(&SAVES[..]),
        asks in prop::collection::vec(any::<bool>(), 32),
    ) {
        let steps = save.iter().flat_map(|it| it.split("; "));
        let steps = String::from_iter(steps.zip(asks).map(|(step, asks)| {
            format!("{step}; wait 10; {}", if asks { "flush; " } else { "" })
        }));
        let script = format!("as vim; {steps}exit vim; wait 9000");
        let mut transcript = replay(&script);
        let flushed = transcript.extract_if(.., |it| it.ends_with("flushed")).count();
        prop_assert_eq!(flushed, script.matches("flush").count());
        prop_assert_eq!(transcript, replay(&script.replace("flush; ", "")));
    }
}
