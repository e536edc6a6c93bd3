//! Files past the stated limits are refused in plain words, under a cap on memory.

use std::process::Command;

use crate::node::*;

/// The binary, with 300 MB for its data.
pub fn capped() -> Command {
    let mut command = Command::new("prlimit");
    command.args(["--data=300000000", FANWARD]);
    command
}

/// What may follow a key in a file of any kind, and what its refusal says.
pub fn bombs() -> [(String, &'static str); 5] {
    let multiplied = |each: fn(String) -> String| {
        let level =
            |at: u32| format!("a{at}: &a{at} {}, ", each(format!("*a{}, ", at - 1).repeat(9)));
        format!("{{a0: &a0 {{x: 1}}, {}}}", String::from_iter((1..14).map(level)))
    };
    [
        ("[".repeat(100_000), "nested more than 32 levels"),
        (format!("\n{}", "- ".repeat(100_000)), "nested more than 32 levels"),
        (multiplied(|aliases| format!("[{aliases}]")), "aliases"),
        (multiplied(|aliases| format!("{{<<: [{aliases}]}}")), "aliases"),
        (format!("[&a {}{}]", "x".repeat(1 << 20), ", *a".repeat(10_000)), "more than 64 MiB"),
    ]
}

#[test]
fn a_policy() {
    let scratch = Scratch::new();
    let own = [
        (format!("#{}", "x".repeat(16 << 20)), "larger than 16 MiB"),
        (
            format!("[&a [{}]{}]", "a, ".repeat(1000), ", *a".repeat(1000)),
            "more than 1000000 values",
        ),
        ("\n---\nversion: 1".repeat(1024), "more than 1024 documents"),
    ];
    for (value, cause) in bombs().into_iter().chain(own) {
        let file = scratch.write("p.yaml", format!("version: 1\nstatus: {value}"));
        let refusal = capped().args(["policy", "check"]).arg(file).run();
        assert!(refusal.code == Some(2) && refusal.stderr.contains(cause), "{cause}: {refusal:?}");
    }
    let endless = capped().args(["policy", "check", "/dev/zero"]).run();
    assert!(endless.stderr.contains("larger than 16 MiB"), "{endless:?}");
}

#[test]
fn a_compliance_profile_and_an_audit_log() {
    let scratch = Scratch::new();
    let profile = [
        "compliance",
        "--host-root",
        &scratch.arg(""),
        "--runtime-socket",
        &scratch.arg("none"),
        "--compliance-profile=/dev/zero",
    ];
    let refusal = capped().args(profile).run();
    assert!(refusal.stderr.contains("larger than 4 MiB"), "{refusal:?}");

    let policy = scratch.write("p.yaml", policy("protect", &[ONLY_CAT]));
    let refusal = capped().args(["suggest", "--audit-log=/dev/zero", "--policy"]).arg(policy).run();
    assert!(refusal.stderr.contains("line 1 has more than 65536 bytes"), "{refusal:?}");
}
