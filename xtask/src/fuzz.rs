//! Runs cargo-fuzz on the parsers in `fuzz/`.

use std::{fs, process::Command};

use anyhow::Result;

use crate::{
    setup,
    shell::{self, cargo, target, workspace},
};

pub fn run(seconds: u32) -> Result<()> {
    setup::install(&["g++"])?;
    let home = target("fuzz");
    let corpus = target("fuzz/corpus");
    if !home.join("bin/cargo-fuzz").exists() {
        shell::run(cargo().args(["install", "--locked", "cargo-fuzz", "--root"]).arg(&home))?;
    }
    fs::create_dir_all(&corpus)?;
    // The parsers have no unsafe code, and without a sanitiser a stable compiler will do.
    shell::run(
        Command::new(home.join("bin/cargo-fuzz"))
            .args([
                "run",
                "--sanitizer=none",
                "--debug-assertions",
                "--features=engine",
                "--target-dir",
            ])
            .args([home, "parsers".into(), corpus])
            .args([
                "--",
                "-dict=fuzz/words.dict",
                "-timeout=5",
                &format!("-max_total_time={seconds}"),
            ])
            .current_dir(workspace()),
    )
}
