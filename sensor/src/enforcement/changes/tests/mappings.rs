//! Writes through a mapping, which only a hash or a later look can show.

use super::replay::{FILES, Replay, WATCH, replay};
use crate::enforcement::coverage::model::Model;

const NOTHING: [&str; 0] = [];

/// The file `a` has 4 MiB, and the changes of `postgres` are ignored.
fn with_large_file() -> Replay {
    Replay::new(
        Model::new(&FILES).with_size("/conf/a", 4 << 20),
        &format!("{WATCH} ignore=postgres"),
    )
}

#[test]
fn a_store_is_reported_at_the_close_with_its_process() {
    for store in ["store", "store-unseen"] {
        assert_eq!(
            replay(&format!("as db; {store} a; close a; wait 60000")),
            ["300: Modified a with both hashes by db"]
        );
    }
}

#[test]
fn the_closes_of_a_small_file_share_one_hash_a_second() {
    let mut replay = Replay::new(Model::new(&FILES), WATCH);
    let script =
        format!("as db; {}store-unseen a; close a; wait 4000", "close a; wait 5; ".repeat(100));
    assert_eq!(replay.run(&script), ["1300: Modified a with both hashes by db"]);
    assert_eq!(replay.bench.model.take_hashes(), 2);
}

#[test]
fn a_large_file_is_hashed_once_for_the_closes_of_five_seconds() {
    let mut replay = with_large_file();
    let script =
        format!("as db; {}store-unseen a; close a; wait 9000", "close a; wait 40; ".repeat(100));
    assert_eq!(replay.run(&script), ["5300: Modified a with both hashes by db"]);
    assert_eq!(replay.bench.model.take_hashes(), 1);
}

#[test]
fn closes_that_outlast_the_pause_cost_one_more_hash() {
    let mut replay = with_large_file();
    assert_eq!(
        replay.run(&format!("as db; {}wait 9000", "close a; wait 60; ".repeat(100))),
        NOTHING
    );
    assert_eq!(replay.bench.model.take_hashes(), 2);
}

#[test]
fn a_large_file_is_not_hashed_for_an_ignored_program() {
    let mut replay = with_large_file();
    let script = format!(
        "as postgres; {}{}wait 60000",
        "close a; ".repeat(100),
        "write a; wait 100; ".repeat(5)
    );
    assert_eq!(replay.run(&script), NOTHING);
    assert_eq!(replay.bench.model.take_hashes(), 0);
}

#[test]
fn a_store_among_the_closes_of_two_programs_is_put_down_to_neither() {
    assert_eq!(
        with_large_file().run("as db; store-unseen a; close a; as backup; close a; wait 9000"),
        ["5300: Modified a with both hashes"]
    );
}

#[test]
fn an_ignored_program_s_store_is_not_put_down_to_the_next_program() {
    let mut replay = Replay::new(Model::new(&FILES), &format!("{WATCH} ignore=postgres"));
    let script = "as postgres; store-unseen a; close a; wait 1000; as backup; close a; wait 9000";
    assert_eq!(replay.run(script), NOTHING);
}

#[test]
fn a_store_with_no_close_is_found_by_the_next_round() {
    assert_eq!(
        replay("wait 5001; store a; wait 60000"),
        ["11300: Modified a with both hashes, by_recheck"]
    );
}

#[test]
fn rounds_grow_rarer_with_the_number_of_files_down_to_one_a_minute() {
    for (files, reported) in [(40, 26_300), (500, 66_300)] {
        let names = Vec::from_iter((0..files).map(|it| format!("/conf/{it}")));
        let paths = Vec::from_iter(["/conf/"].into_iter().chain(names.iter().map(String::as_str)));
        assert_eq!(
            Replay::new(Model::new(&paths), WATCH).run("wait 5001; store 7; wait 90000"),
            [format!("{reported}: Modified 7 with both hashes, by_recheck")]
        );
    }
}

#[test]
fn a_file_of_the_overlay_is_hashed_at_growing_pauses_after_its_close() {
    for (stored, look) in [(1, 1), (1001, 3), (3001, 7), (7001, 15), (15_001, 31), (31_001, 63)] {
        let mut replay = Replay::new(Model::new(&FILES).on_overlay(), WATCH);
        assert_eq!(
            replay.run(&format!("close a; wait {stored}; store-unseen a; wait 90000")),
            [format!("{}: Modified a with both hashes, by_recheck", 1000 * look + 1300)]
        );
    }
}

#[test]
fn a_difference_waits_for_the_event_that_explains_it() {
    assert_eq!(
        replay("as db; wait 4999; store a; wait 900; close a; wait 60000"),
        ["6199: Modified a with both hashes by db"]
    );
}

#[test]
fn nothing_is_looked_at_while_an_ignored_program_runs() {
    assert_eq!(with_large_file().run("as postgres; store a; wait 120000"), NOTHING);
}

#[test]
fn a_reported_write_is_not_found_again_by_the_looks_after_its_close() {
    assert_eq!(
        Replay::new(Model::new(&FILES).on_overlay(), WATCH).run("as cp; write a; wait 120000"),
        ["300: Modified a with both hashes by cp"]
    );
}
