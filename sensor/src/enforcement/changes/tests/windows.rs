//! When a change is reported, and which steps are taken together.

use std::time::Duration;

use super::{
    Bench,
    editors::{SAVES, VIM_BEGINS, VIM_ENDS},
    replay::{FILES, Replay, WATCH, replay},
};
use crate::enforcement::{
    coverage::{
        MAX_HASHED,
        model::{self, Model},
        replan,
    },
    marks::Wants,
};

const NOTHING: [&str; 0] = [];

#[test]
fn a_change_is_reported_when_its_workload_has_been_quiet_for_a_moment() {
    assert_eq!(
        replay("write a; wait 299; rm b; wait 9000"),
        ["599: Modified a with both hashes", "599: Deleted b"]
    );
}

#[test]
fn a_workload_that_never_pauses_has_its_changes_reported_after_two_seconds() {
    let transcript = replay(&format!("rm b{}", "; wait 250; write a".repeat(8)));
    assert_eq!((&*transcript[0], transcript.len()), ("2000: Deleted b", 8));
}

#[test]
fn a_finding_has_the_time_of_its_change_and_not_that_of_its_report() {
    let mut bench = Bench::new(&FILES, model::plan("monitor", &[WATCH]));
    bench.pass(Duration::from_secs(7));
    let changed = bench.now.wall;
    ["write /conf/a", "read"].iter().for_each(|line| bench.run(line));
    bench.pass(Duration::from_secs(1));
    assert_eq!(Vec::from_iter(bench.findings.lock().iter().map(|it| it.at)), [changed]);
}

#[test]
fn a_write_to_a_file_that_stays_open_is_reported_without_its_close() {
    assert_eq!(
        replay("as tee; append a; wait 150; append a; wait 1000; close a; wait 9000"),
        ["500: Modified a with both hashes by tee"]
    );
}

#[test]
fn a_write_waits_for_a_close_that_the_watcher_has_yet_to_take() {
    assert_eq!(
        replay("as cp; append a; behind; append a; close a; wait 1000; caught-up; wait 9000"),
        ["1300: Modified a with both hashes by cp"]
    );
}

#[test]
fn a_watcher_that_stays_behind_still_reports_a_write_to_an_open_file() {
    assert_eq!(
        replay("as cp; append a; behind; wait 9000"),
        ["4200: Modified a with both hashes by cp"]
    );
}

#[test]
fn two_programs_that_write_one_file_are_both_named() {
    let transcript = replay("as cp; append a; as tee; append a; close a; wait 300");
    assert_eq!(
        transcript,
        ["300: Modified a with both hashes by cp", "300: Modified a with both hashes by tee"]
    );
}

#[test]
fn each_recorded_save_is_one_write_with_pauses_between_its_steps() {
    for save in SAVES {
        let steps = save.join("; ").replace("; ", "; wait 40; ");
        let transcript = replay(&format!("as vim; {steps}; exit vim; wait 60000"));
        let [only] = &transcript[..] else { panic!("{steps}: {transcript:?}") };
        assert!(only.ends_with(" with both hashes by vim") && only.contains("ed a "), "{only}");
    }
}

#[test]
fn a_save_that_pauses_for_longer_than_the_quiet_time_is_reported_step_by_step() {
    let save = |pause| replay(&format!("as sed; touch t; write t; wait {pause}; mv t a; wait 900"));
    assert_eq!(save(299), ["599: Replaced a from t with both hashes by sed"]);
    assert_eq!(
        save(300),
        [
            "300: Created t by sed",
            "300: Modified t by sed",
            "600: Replaced a from t with both hashes by sed"
        ]
    );
}

#[test]
fn a_pause_of_the_watcher_is_no_pause_of_the_save() {
    let save = |pause| {
        replay(&format!(
            "mv a a~; behind; touch a; write a; rm a~; wait {pause}; caught-up; wait 900"
        ))
    };
    assert_eq!(save(1600), ["1900: Replaced a with both hashes"]);
    assert_eq!(save(60_000)[0], "2000: MovedTo a~ from a");
}

#[test]
fn a_file_goes_by_its_new_name_after_a_save_by_rename() {
    let transcript = replay("touch t; write t; wait 300; mv t a; wait 300; chmod 600 a; wait 300");
    assert_eq!(transcript.last().unwrap(), "900: Attribute a");
}

#[test]
fn what_only_looks_like_part_of_a_save_is_reported() {
    assert_eq!(
        replay("as sh; touch .a.swp; write .a.swp; touch #12; rm #12; wait 300"),
        [
            "300: Created .a.swp by sh",
            "300: Modified .a.swp by sh",
            "300: Created #12 by sh",
            "300: Deleted #12 by sh"
        ]
    );
}

#[test]
fn a_file_that_was_found_in_a_new_directory_waits_for_its_creator_s_name() {
    let found = "as cp; behind; mkdir d; touch d/f; caught-up";
    assert_eq!(
        replay(&format!("{found}; wait 199; close d/f; wait 900")),
        ["499: Created d by cp", "499: Created d/f by cp"]
    );
    assert_eq!(replay(&format!("{found}; wait 900")), ["500: Created d by cp", "500: Created d/f"]);
}

#[test]
fn a_file_over_the_limit_is_reported_and_not_read() {
    let model = Model::new(&FILES).with_size("/conf/a", MAX_HASHED);
    assert_eq!(Replay::new(model.clone(), WATCH).run("write a; wait 300"), ["300: Modified a"]);
    assert_eq!(model.take_hashes(), 0);
}

#[test]
fn large_files_lose_their_hashes_in_a_flood_and_have_them_again_after_a_pause() {
    let mut replay = Replay::new(Model::new(&FILES).with_size("/conf/a", 30 << 20), WATCH);
    let transcript = replay.run(&format!("{}wait 300", "write a; ".repeat(6)));
    let hashed = transcript.iter().filter(|it| it.ends_with("both hashes"));
    assert_eq!((hashed.count(), transcript.len()), (4, 6));
    assert_eq!(
        replay.run("wait 19700; write a; write a; wait 300"),
        ["20300: Modified a", "20300: Modified a with both hashes"]
    );
}

#[test]
fn a_swap_file_is_not_reported_while_its_editor_has_it() {
    let script = format!("as vim; {VIM_BEGINS}; wait 3500000; {VIM_ENDS}; exit vim; wait 200000");
    assert_eq!(replay(&script), NOTHING);
}

#[test]
fn a_swap_file_that_outlives_its_editor_is_reported_at_the_next_look() {
    assert_eq!(
        replay("as vim; touch .a.swp; wait 5000; exit vim; wait 9000"),
        ["6300: Created .a.swp by vim"]
    );
}

#[test]
fn a_swap_file_that_lasts_for_an_hour_is_reported() {
    assert_eq!(replay("as vim; touch .a.swp; wait 4000000"), ["3600300: Created .a.swp by vim"]);
}

#[test]
fn a_swap_file_that_another_process_touches_is_reported() {
    assert_eq!(
        replay("as vim; touch .a.swp; wait 1000; as cp; write .a.swp; wait 300"),
        ["1300: Created .a.swp by vim", "1300: Modified .a.swp by cp"]
    );
}

#[test]
fn the_look_for_ended_editors_splits_no_save() {
    // The look is due after 2,300 ms.
    let script =
        "as vim; touch .a.swp; wait 2200; mv a a~; wait 200; touch a; write a; rm a~; wait 900";
    assert_eq!(replay(script), ["2700: Replaced a with both hashes by vim"]);
}

#[test]
fn monitor_s_marks_stay_on_for_the_first_five_seconds_of_protect() {
    let plan = |mode| model::plan(mode, &["/conf/a block_access"]);
    let mut bench = Bench::new(&FILES[..2], plan("monitor"));
    let switched = bench.now.instant;
    let coverage = &mut bench.changes.files.coverage;
    replan::apply(coverage, plan("protect").into(), |_| {}, || switched);
    let opens = [4999, 5000].map(|milliseconds| {
        replan::end_overlap_if_due(coverage, switched + Duration::from_millis(milliseconds));
        bench.model.files()[0].2 & (Wants::OPENS | Wants::GATE)
    });
    assert_eq!(opens, [Wants::OPENS | Wants::GATE, Wants::GATE]);
}
