//! What real applications pay under every rule pack: PostgreSQL under pgbench, and Python's imports.

use std::time::Instant;

use testbed::{Container, Daemon, Run as _, Sensor, eventually};

use super::{
    Bench, numbers,
    table::{Figures, Table, Target},
};
use crate::shell::workspace;

const BIN: &str = "/usr/lib/postgresql/15/bin";
/// Only the server may open its files, and its own changes are not reported.
const DATA: &str = "
  - name: database
    criteria: [{key: image, op: '=', value: applications}]
    rules:
      - {filter: /data/, recursive: true, behavior: block_access, applications: [SERVER], ignore_changes_by: [SERVER]}";
const IMPORTS: &str = "import argparse, asyncio, decimal, email.message, http.server, json, logging, sqlite3, ssl, \
    unittest, xml.dom.minidom";
/// Each load's command, and the transactions of one run of it.
const LOADS: [(&str, usize); 2] = [("pgbench -S", 2000), ("pgbench -S -C", 40)];

#[derive(Clone, Copy, Debug, PartialEq)]
enum Contender {
    Bare,
    Packs,
    PacksAndData,
}

fn start_sensor(bench: &Bench, contender: Contender, app: &Container) -> Option<Sensor> {
    let more = match contender {
        Contender::Bare => return None,
        Contender::Packs => String::new(),
        Contender::PacksAndData => DATA.replace("SERVER", &format!("{BIN}/postgres")),
    };
    let sensor = bench.sensor_with_packs(&more);
    app.exec(if more.is_empty() { "head /etc/shadow" } else { "head /data/PG_VERSION" }).denied();
    Some(sensor)
}

/// Runs a command that does `count` things, again and again. Gives how many it does in a second, and in
/// the time of the probe's yardstick.
fn rates(app: &Container, user: &str, runs: usize, count: usize, command: &[&str]) -> [f64; 2] {
    let mut probe = app.command();
    probe.args(["gosu", user, "/probe", "time", "exec", &runs.to_string()]).args(command);
    let found = numbers(probe.run());
    [found[0] / 1e6, found[2]].map(|time| count as f64 / time)
}

fn pgbench(app: &Container, runs: usize, (name, transactions): (&str, usize)) -> [f64; 2] {
    let line = format!("{BIN}/{name} -n -t {transactions}");
    rates(app, "postgres", runs, transactions, &line.split(' ').collect::<Vec<_>>())
}

pub fn measure(bench: &Bench, table: &mut Table) {
    let mut import = bench.docker.command();
    import
        .args(["import", "--change=CMD sleep 86400"])
        .arg(workspace().join("target/engines/applications.tar"));
    import.arg("applications").run().ok();
    let volume = format!("--volume={}:/data", bench.scratch.directory("database").display());
    let probe = format!("--volume={}:/probe", bench.image.root().join("usr/bin/probe").display());
    let app = bench.docker.container("applications", &[&volume, &probe]);
    app.sh(&format!(
        "mkdir -p /run/postgresql; chown postgres: /data /run/postgresql; gosu postgres {BIN}/initdb --no-sync /data"
    ))
    .ok();
    let mut postgres = app.command();
    postgres.args(["gosu", "postgres", &format!("{BIN}/postgres"), "-D/data"]);
    let _server = Daemon::start(&mut postgres, &bench.scratch.path("postgres.log"));
    eventually("its tables are made", || {
        app.exec(&format!("gosu postgres {BIN}/pgbench -iq")).code == Some(0)
    });

    let mut figures = Figures::default();
    use Contender::{Bare, Packs, PacksAndData};
    bench.in_turns(&[Bare, Packs, PacksAndData], |contender| {
        let sensor = start_sensor(bench, contender, &app);
        let spent = || sensor.as_ref().map_or(0.0, |sensor| bench.cpu_seconds(sensor.pid()));
        let runs = bench.size(15);
        // This also outlasts what a sensor does just after its start.
        pgbench(&app, bench.size(10), LOADS[1]);
        let mut note = |name: &str, work: &dyn Fn() -> [f64; 2]| {
            let (began, before) = (Instant::now(), spent());
            let [rate, steady] = work();
            let busy = 100.0 * (spent() - before) / began.elapsed().as_secs_f64();
            figures.add_with_yardstick(format!("{name} {contender:?}"), rate, steady);
            figures.add(format!("{name} {contender:?} CPU"), busy);
        };
        LOADS.into_iter().for_each(|load| note(load.0, &|| pgbench(&app, runs, load)));
        note("Python", &|| rates(&app, "root", runs, 1, &["/usr/bin/python3", "-c", IMPORTS]));
    });

    let row = |table: &mut Table, work: &str, name: &str, contender: Contender, limit| {
        let [ours, bare] = [contender, Bare].map(|it| format!("{name} {it:?}"));
        let ratios = figures.ratios_in_yardsticks(&ours, &bare);
        let bare = ("no sensor", figures.of(&bare));
        let target = Target::AtLeast(limit);
        table.with_ratios(work, "a second", figures.of(&ours), bare, &ratios, target);
    };
    row(table, "Python importing its standard library, with every pack", "Python", Packs, 0.97);
    for (name, _) in LOADS {
        row(table, &format!("`{name}` with every pack"), name, Packs, 0.97);
        row(table, "the same, with the data directory guarded too", name, PacksAndData, 0.9);
        let busy = figures.of(&format!("{name} {PacksAndData:?} CPU")).median();
        table.figure("the sensor's CPU meanwhile", "% of a core", busy, Target::AtMost(10.0));
    }
    app.docker("rm --force");
}
