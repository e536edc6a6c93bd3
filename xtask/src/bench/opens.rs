//! What an allowed open of a guarded file costs.

use testbed::{Daemon, Output, eventually};

use super::{
    Bench,
    fapolicyd::Fapolicyd,
    numbers, only_probe,
    table::{Figures, Table, Target::*},
};

#[derive(Clone, Copy, Debug, PartialEq)]
enum Contender {
    Floor,
    OnEachCpu,
    Fapolicyd,
    Fanward,
}

/// The name of each way of opening, its pause in microseconds, its openers and its opens.
const WAYS: [(&str, u32, u32, usize); 3] = [
    ("back to back", 0, 1, 3000),
    ("with 500 µs pauses", 500, 1, 500),
    ("with eight openers", 0, 8, 600),
];

const WITH_CALLERS: &str = "{filter: /secrets/, recursive: true, behavior: block_access, \
    callers: [{application: /usr/bin/probe, args: [time], origin: exec, uid: 0}]}";
const READ_ONLY: &str = "{filter: /secrets/key, behavior: block_write}";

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

pub fn measure(bench: &Bench, table: &mut Table) {
    let groups = [
        ("recursive", only_probe("/secrets/", true)),
        ("plain", only_probe("/secrets/key", false)),
        ("callers", WITH_CALLERS.to_owned()),
        ("read-only", READ_ONLY.to_owned()),
        ("few", many_rules(10)),
        ("many", many_rules(bench.size(10_000))),
    ];
    let containers = groups
        .each_ref()
        .map(|(label, _)| (*label, bench.docker.container("app", &["--label", label])));
    let [(_, recursive), others @ ..] = &containers;
    let open = |(_, pause, openers, times): (&str, u32, u32, usize)| {
        format!("probe time open /secrets/key {} {pause} {openers}", bench.size(times))
    };
    let [(back_to_back, ..), (with_pauses, ..), (with_eight, ..)] = WAYS;

    let mut figures = Figures::default();
    use Contender::{Fanward, Floor, OnEachCpu};
    bench.in_turns(&[Fanward, Floor, OnEachCpu, Contender::Fapolicyd], |contender| {
        let mut note = |name: &str, output: Output| {
            let found = numbers(output);
            figures.add(format!("{name} {contender:?}"), found[0]);
            figures.add(format!("{name} {contender:?} p99"), found[1]);
        };
        let respond = |how: &str| {
            let mut probe = bench.probe();
            probe.args(how.split(' ')).arg(format!("/proc/{}/root/secrets/key", recursive.pid()));
            let responder = Daemon::start(&mut probe, &bench.scratch.path("floor.log"));
            eventually("the responder listens", || !responder.stdout().is_empty());
            responder
        };
        match contender {
            Fanward => {
                let _sensor = bench.sensor(&groups);
                containers.iter().for_each(|(_, it)| it.sh("true >> /secrets/key").denied());
                WAYS.iter().for_each(|way| note(way.0, recursive.exec(&open(*way))));
                others.iter().for_each(|(name, it)| note(name, it.exec(&open(WAYS[0]))));
            }
            Floor => {
                let _responder = respond("time pinned respond");
                note(back_to_back, recursive.exec(&open(WAYS[0]).replace("time", "time pinned")));
            }
            OnEachCpu => {
                let _responder = respond("time respond-on-each-cpu");
                note(back_to_back, recursive.exec(&open(WAYS[0])));
            }
            Contender::Fapolicyd => {
                let fapolicyd = Fapolicyd::start(&bench.image);
                WAYS.iter().for_each(|way| note(way.0, fapolicyd.exec(&open(*way))));
            }
        }
    });

    let mut row = |work: &str, ours: &str, (whose, theirs): (&str, &str), target| {
        table.ratio(work, "µs", figures.of(ours), (whose, figures.of(theirs)), target)
    };
    let headline = "back to back Fanward";
    let fapolicyd = ("fapolicyd", "back to back Fapolicyd");
    for (way, work, limit) in [
        (back_to_back, "allowed open of a guarded file under a recursive rule, back to back", 0.5),
        (with_pauses, "that open with 500 µs pauses", 1.0),
        (with_eight, "that open with eight openers", 0.8),
    ] {
        let [ours, theirs] = ["Fanward", "Fapolicyd"].map(|it| format!("{way} {it}"));
        row(work, &ours, ("fapolicyd", &theirs), AtMost(limit));
        row("its p99", &(ours + " p99"), ("fapolicyd", &(theirs + " p99")), AtMost(1.0));
    }
    row("that open back to back, under a plain rule", "plain Fanward", fapolicyd, AtMost(0.5));
    row("the same, under a rule with `callers`", "callers Fanward", fapolicyd, AtMost(0.5));
    row("the same, to read under `block_write`", "read-only Fanward", fapolicyd, None);
    row("the same, under 10,000 rules", "many Fanward", ("10 rules", "few Fanward"), AtMost(1.2));
    let on_each_cpu = ("a responder on each CPU", "back to back OnEachCpu");
    row("the same, under the recursive rule", headline, on_each_cpu, AtMost(1.2));
    row("the same", headline, ("the floor", "back to back Floor"), AtMost(1.5));
    containers.iter().for_each(|(_, container)| container.docker("rm --force"));
}
