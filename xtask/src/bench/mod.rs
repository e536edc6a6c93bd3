//! `cargo xtask bench`: fanward against no sensor, a minimal responder and fapolicyd, in one run.
//!
//! Each part takes its contenders in turn, round after round, so that a drift of the machine
//! falls on all alike. Targets are ratios within a round.

mod applications;
mod cluster;
mod compliance;
mod fapolicyd;
mod faults;
mod fleet;
mod footprint;
mod images;
mod opens;
mod packs;
mod soak;
mod table;
mod unguarded;
mod workloads;

use std::{path::PathBuf, process::Command, thread};

use anyhow::Result;
use clap::{Args, ValueEnum};
use rustix::process::{Resource, Rlimit, getrlimit, setrlimit};
use testbed::{
    Cgroups, Container, Daemon, Docker, Image, Launch, Output, Run as _, Scratch, Sensor, System,
};

use self::table::Table;
use crate::{engines, kubernetes, setup, shell};

#[derive(Clone, Copy, PartialEq, ValueEnum)]
enum Part {
    Opens,
    Unguarded,
    Tree,
    Nginx,
    Applications,
    Starts,
    Latency,
    Compliance,
    Faults,
    Footprint,
    Fleet,
    Cluster,
}

#[derive(Args)]
pub struct Options {
    /// The parts to run [default: all]
    #[arg(value_enum)]
    parts: Vec<Part>,
    /// How many rounds each part takes
    #[arg(long, default_value_t = 15, value_parser = clap::value_parser!(u32).range(1..))]
    rounds: u32,
    /// How many nodes the fleet simulates
    #[arg(long, default_value_t = 1000)]
    nodes: usize,
    /// In place of the parts: start 2,000 containers, make ten million opens, and fail if anything leaks
    #[arg(long, conflicts_with = "parts")]
    soak: bool,
    /// One round of everything at a tiny size: it shows that the benchmark runs, and no more
    #[arg(long)]
    smoke: bool,
    /// Measure this binary, and build and install nothing
    #[arg(long, value_name = "PATH")]
    sensor: Option<PathBuf>,
}

/// What every part works with.
struct Bench {
    docker: Docker,
    scratch: Scratch,
    /// It is imported as `app`.
    image: Image,
    binary: PathBuf,
    rounds: usize,
    nodes: usize,
    smoke: bool,
}

impl Bench {
    /// A count, or a twentieth of it in a smoke run.
    fn size(&self, count: usize) -> usize {
        if self.smoke { count.div_ceil(20) } else { count }
    }

    /// Starts a sensor in Protect. Each group selects the containers that have its name as a label.
    fn sensor(&self, groups: &[(&str, String)]) -> Sensor {
        self.launch(groups).start()
    }

    fn launch(&self, groups: &[(&str, String)]) -> Launch {
        let group = |(name, rules): &(&str, String)| {
            format!(
                "\n  - {{name: {name}, criteria: [{{key: {name}, op: '=', value: any}}], rules: [{rules}]}}"
            )
        };
        let policy = format!(
            "version: 1\ndefault_mode: protect\ngroups:{}\n",
            groups.iter().map(group).collect::<String>()
        );
        Launch::new(&self.binary, &self.scratch).policy(&policy)
    }

    fn sensor_with_packs(&self, more: &str) -> Sensor {
        Launch::new(&self.binary, &self.scratch).policy(&packs::with_every_pack(more)).start()
    }

    /// A process's CPU time. /proc has that only in hundredths of a second, or for the threads that live.
    fn cpu_seconds(&self, pid: u32) -> f64 {
        numbers(self.probe().args(["time", "cpu", &pid.to_string()]).run())[0]
    }

    /// The image's probe, as a program of the host.
    fn probe(&self) -> Command {
        Daemon::command(self.image.root().join("usr/bin/probe"))
    }

    /// Starts containers with a label, two at a time.
    fn containers(&self, count: usize, label: &str) -> Vec<Container> {
        let start = |count| {
            (0..count)
                .map(|_| self.docker.container("app", &["--label", label]))
                .collect::<Vec<_>>()
        };
        thread::scope(|scope| {
            let halves =
                [count / 2, count.div_ceil(2)].map(|half| scope.spawn(move || start(half)));
            halves.into_iter().flat_map(|half| half.join().expect("no panic")).collect()
        })
    }

    /// Calls `turn` for each contender in each round, and begins each round with the next one.
    fn in_turns<C: Copy>(&self, contenders: &[C], mut turn: impl FnMut(C)) {
        for round in 0..self.rounds {
            contenders
                .iter()
                .cycle()
                .skip(round)
                .take(contenders.len())
                .for_each(|contender| turn(*contender));
        }
    }
}

/// A rule that lets only the probe open what the filter covers.
fn only_probe(filter: &str, recursive: bool) -> String {
    format!(
        "{{filter: '{filter}', recursive: {recursive}, behavior: block_access, applications: [/usr/bin/probe]}}"
    )
}

/// Simulated nodes need more descriptors than the usual soft limit.
fn allow_many_connections() -> Result<()> {
    let limit = getrlimit(Resource::Nofile).maximum;
    Ok(setrlimit(Resource::Nofile, Rlimit { current: limit, maximum: limit })?)
}

fn numbers(output: Output) -> Vec<f64> {
    output.ok().split_whitespace().map(|word| word.parse().expect("a number")).collect()
}

pub fn run(options: Options) -> Result<()> {
    let Some(binary) = options.sensor else {
        setup::install(&[setup::DEMO, setup::TEST].concat())?;
        if !options.soak && (options.parts.is_empty() || options.parts.contains(&Part::Cluster)) {
            kubernetes::prepare_cluster()?;
        }
        if !options.soak
            && (options.parts.is_empty() || options.parts.contains(&Part::Applications))
        {
            setup::install(&["mmdebstrap"])?;
            engines::build_applications()?;
        }
        if options.soak {
            setup::install(&["mmdebstrap"])?;
            engines::build_debian_13()?;
        }
        // The simulated nodes run in this process, and must be as quick as real ones.
        shell::run(shell::cargo().args(["build", "--locked", "--release", "--package=xtask"]))?;
        return shell::again_as_root(&shell::target("release/xtask"), &shell::build_sensor()?);
    };
    let scratch = Scratch::new();
    // Debian 12's Docker can deadlock when containers end side by side: see `Docker`.
    let _system = options.soak.then(|| System::debian_13(&scratch, Cgroups::Version2));
    let rounds = if options.smoke { 1 } else { options.rounds as usize };
    let bench = Bench {
        docker: Docker::start(&scratch),
        scratch,
        image: images::debian_sized(options.smoke || options.soak),
        binary,
        rounds,
        nodes: options.nodes,
        smoke: options.smoke,
    };
    if options.soak {
        return soak::run(&bench);
    }
    let mut table = Table::default();
    bench.docker.import("app", &bench.image);
    for part in Part::value_variants()
        .iter()
        .filter(|part| options.parts.is_empty() || options.parts.contains(part))
    {
        match part {
            Part::Opens => opens::measure(&bench, &mut table),
            Part::Unguarded => unguarded::measure(&bench, &mut table),
            Part::Tree => unguarded::first_pass(&bench, &mut table),
            Part::Nginx => workloads::nginx(&bench, &mut table),
            Part::Applications => applications::measure(&bench, &mut table),
            Part::Starts => workloads::starts(&bench, &mut table),
            Part::Latency => workloads::latency(&bench, &mut table),
            Part::Compliance => compliance::measure(&bench, &mut table),
            Part::Faults => faults::measure(&bench, &mut table),
            Part::Fleet => fleet::measure(&bench, &mut table)?,
            Part::Cluster => cluster::measure(&bench, &mut table)?,
            Part::Footprint => footprint::measure(&bench, &mut table),
        }
    }
    println!("{table}");
    Ok(())
}
