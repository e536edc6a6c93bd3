//! What one open, read or exec costs.

use std::{thread, time::Duration};

use testbed::{Daemon, Image, Output, eventually};

use super::{
    Bench,
    fapolicyd::Fapolicyd,
    images::{self, FILES_PER_DIRECTORY},
    numbers, only_probe,
    table::{Figures, Table, Target::*},
};

#[derive(Clone, Copy, Debug, PartialEq)]
enum Contender {
    Bare,
    Floor,
    Fapolicyd,
    Fanward,
}

/// The name of each way of opening, its pause in microseconds, its openers and its opens.
const WAYS: [(&str, u32, u32, usize); 3] = [
    ("back to back", 0, 1, 3000),
    ("with 500 µs pauses", 500, 1, 500),
    ("with eight openers", 0, 8, 600),
];

/// The key's rule among `count - 1` others, half of them exact and half with a wildcard.
fn many_rules(count: usize) -> String {
    let others = (1..count).map(|n| {
        only_probe(
            &if n % 2 == 0 { format!("/secrets/other{n}") } else { format!("/srv/{n}/*.key") },
            false,
        )
    });
    others.chain([only_probe("/secrets/key", false)]).collect::<Vec<_>>().join(",")
}

pub fn measure(bench: &Bench, image: &Image, table: &mut Table) {
    let groups = [
        ("plain", only_probe("/secrets/key", false)),
        ("mount-wide", only_probe("/secrets/", true)),
        ("few", many_rules(10)),
        ("many", many_rules(bench.size(10_000))),
    ];
    let [plain, mount_wide, few, many, predefined] =
        ["plain", "mount-wide", "few", "many", "predefined"]
            .map(|label| bench.docker.container("app", &["--label", label]));
    let open = |path: &str, (_, pause, openers, times): (&str, u32, u32, usize)| {
        format!("probe time open {path} {} {pause} {openers}", bench.size(times))
    };
    let cheap = bench.size(20_000);
    let execs = bench.size(200);
    let unguarded = [
        ("unwatched", &plain, format!("probe time pinned open /opt/plain {cheap} 0 1")),
        ("beside", &plain, format!("probe time pinned open /secrets/0 {cheap} 0 1")),
        ("mount-wide", &mount_wide, format!("probe time pinned open /opt/plain {cheap} 0 1")),
        ("read", &predefined, format!("probe time pinned read /etc/passwd {cheap}")),
        ("exec", &predefined, format!("probe time exec /usr/bin/true {execs}")),
    ];
    let on_host = || {
        let mut probe = std::process::Command::new(image.root().join("usr/bin/probe"));
        testbed::Run::run(probe.args(["time", "exec", "/usr/bin/true", &execs.to_string()]))
    };

    let mut figures = Figures::default();
    use Contender::{Bare, Fanward, Floor};
    bench.in_turns(&[Bare, Fanward, Floor, Contender::Fapolicyd], |contender| {
        let mut note = |name: &str, output: Output| {
            let found = numbers(output);
            figures.add(format!("{name} {contender:?}"), found[0]);
            figures.add(format!("{name} {contender:?} p99"), found[1]);
        };
        match contender {
            Bare | Fanward => {
                let sensor = (contender == Fanward).then(|| bench.sensor(&groups));
                unguarded
                    .iter()
                    .for_each(|(name, container, line)| note(name, container.exec(line)));
                note("fork", on_host());
                if sensor.is_some() {
                    plain.exec("head /secrets/key").denied();
                    WAYS.iter()
                        .for_each(|way| note(way.0, plain.exec(&open("/secrets/key", *way))));
                    [("few", &few), ("many", &many)].iter().for_each(|(name, container)| {
                        note(name, container.exec(&open("/secrets/key", WAYS[0])))
                    });
                }
            }
            Floor => {
                let mut respond = Daemon::command(image.root().join("usr/bin/probe"));
                respond.args([
                    "time",
                    "pinned",
                    "respond",
                    &format!("/proc/{}/root/secrets/key", plain.pid()),
                ]);
                let responder = Daemon::start(&mut respond, &bench.scratch.path("floor.log"));
                eventually("the responder listens", || !responder.stdout().is_empty());
                note(
                    WAYS[0].0,
                    plain.exec(&open("/secrets/key", WAYS[0]).replace("time", "time pinned")),
                );
            }
            Contender::Fapolicyd => {
                let fapolicyd = Fapolicyd::start(image);
                WAYS.iter()
                    .for_each(|way| note(way.0, fapolicyd.exec(&open("/secrets/key", *way))));
            }
        }
    });

    let mut row = |work: &str, ours: &str, whose: &str, theirs: &str, target| {
        table.ratio(work, "µs", figures.of(ours), (whose, figures.of(theirs)), target)
    };
    for (work, name, limit) in [
        ("open of an unwatched file in a protected container", "unwatched", 1.05),
        ("the same, in the directory of a guarded file", "beside", 1.05),
        ("the same, under a mount-wide mark", "mount-wide", 1.15),
        ("read under the predefined rules", "read", 1.05),
        ("fork and exec under the predefined rules", "exec", 1.05),
        ("fork and exec on the host", "fork", 1.05),
    ] {
        row(work, &format!("{name} Fanward"), "no sensor", &format!("{name} Bare"), AtMost(limit));
    }
    row(
        "allowed open of a guarded file, back to back",
        "back to back Fanward",
        "the floor",
        "back to back Floor",
        AtMost(1.5),
    );
    for (way, ..) in WAYS {
        let limit = if way == WAYS[0].0 { 0.5 } else { 1.0 };
        row(
            &format!("that open {way}"),
            &format!("{way} Fanward"),
            "fapolicyd",
            &format!("{way} Fapolicyd"),
            AtMost(limit),
        );
        row(
            "its p99",
            &format!("{way} Fanward p99"),
            "fapolicyd",
            &format!("{way} Fapolicyd p99"),
            AtMost(1.0),
        );
    }
    row("that open under 10,000 rules", "many Fanward", "10 rules", "few Fanward", AtMost(1.2));
    [plain, mount_wide, few, many, predefined]
        .iter()
        .for_each(|container| container.docker("rm --force"));
}

/// Each pass is a new container's first, by a `docker exec` as soon as it has started.
pub fn first_pass(bench: &Bench, table: &mut Table) {
    let directories = bench.size(1000);
    bench.docker.import("tree", &images::with_tree(directories));
    let mut figures = Figures::default();
    bench.in_turns(&["bare", "mount-wide"], |contender| {
        let _sensor = (contender == "mount-wide")
            .then(|| bench.sensor(&[("mount-wide", only_probe("/secrets/", true))]));
        let container = bench.docker.container("tree", &["--label=mount-wide"]);
        figures.add(
            contender,
            numbers(
                container
                    .exec(&format!("probe time tree /tree {directories} {FILES_PER_DIRECTORY}")),
            )[0] / 1e3,
        );
        container.docker("rm --force");
        // The kernel frees the overlay's inodes in the background.
        thread::sleep(Duration::from_millis(200));
    });
    table.ratio(
        "first pass over 20,000 unwatched files, under a mount-wide mark",
        "ms",
        figures.of("mount-wide"),
        ("no sensor", figures.of("bare")),
        AtMost(1.3),
    );
}
