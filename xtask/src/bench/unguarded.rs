//! What an open, a read or an exec costs that no rule has anything against.

use std::{thread, time::Duration};

use testbed::{Output, Run as _};

use super::{
    Bench,
    images::{self, FILES_PER_DIRECTORY},
    numbers, only_probe,
    table::{Figures, Table, Target::*},
};

#[derive(Clone, Copy, Debug, PartialEq)]
enum Contender {
    Bare,
    Fanward,
    Packs,
}

pub fn measure(bench: &Bench, table: &mut Table) {
    let groups = [
        ("plain", only_probe("/secrets/key", false)),
        ("mount-wide", only_probe("/secrets/", true)),
        ("drift", "{filter: '/*', recursive: true, behavior: block_drift}".to_owned()),
    ];
    let [plain, mount_wide, drift, predefined] = ["plain", "mount-wide", "drift", "predefined"]
        .map(|label| bench.docker.container("app", &["--label", label]));
    let cheap = bench.size(20_000);
    let open = |path| format!("probe time pinned open {path} {cheap}");
    let exec = format!("probe time pinned exec {} /usr/bin/true", bench.size(300));
    let works = [
        ("unwatched", &plain, open("/opt/plain")),
        ("beside", &plain, open("/secrets/0")),
        ("mount-wide", &mount_wide, open("/opt/plain")),
        ("read", &predefined, format!("probe time pinned read /etc/passwd {cheap}")),
        ("exec", &predefined, exec.clone()),
        ("drift", &drift, exec.clone()),
    ];

    let mut figures = Figures::default();
    use Contender::{Bare, Fanward, Packs};
    bench.in_turns(&[Bare, Fanward, Packs], |contender| {
        let mut note = |name: &str, output: Output| {
            let found = numbers(output);
            figures.add_with_yardstick(format!("{name} {contender:?}"), found[0], found[2]);
        };
        if contender == Packs {
            let _sensor = bench.sensor_with_packs("");
            plain.sh("echo >> /etc/passwd").denied();
            return note("unwatched", plain.exec(&open("/opt/plain")));
        }
        let sensor = (contender == Fanward).then(|| bench.sensor(&groups));
        if sensor.is_some() {
            plain.exec("head /secrets/key").denied();
            drift.sh("cp /bin/true /tmp/new; /tmp/new").denied();
        }
        works.iter().for_each(|(name, container, line)| note(name, container.exec(line)));
        note("host", bench.probe().args(exec.split(' ').skip(1)).run());
    });

    for (work, name, contender, limit) in [
        ("open of an unwatched file in a protected container", "unwatched", Fanward, 1.05),
        ("the same, with every pack", "unwatched", Packs, 1.05),
        ("the same, in the directory of a guarded file", "beside", Fanward, 1.05),
        ("the same, under a mount-wide mark", "mount-wide", Fanward, 1.15),
        ("read under the predefined rules", "read", Fanward, 1.05),
        ("fork and exec under the predefined rules", "exec", Fanward, 1.05),
        ("fork and exec under `block_drift`", "drift", Fanward, 1.05),
        ("fork and exec on the host", "host", Fanward, 1.05),
    ] {
        let [ours, bare] = [contender, Bare].map(|it| format!("{name} {it:?}"));
        let ratios = figures.ratios_in_yardsticks(&ours, &bare);
        let bare = ("no sensor", figures.of(&bare));
        table.with_ratios(work, "µs", figures.of(&ours), bare, &ratios, AtMost(limit));
    }
    for container in [plain, mount_wide, drift, predefined] {
        container.docker("rm --force");
    }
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
