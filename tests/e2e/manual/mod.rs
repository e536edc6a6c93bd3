//! Runs every command of the manual's `sh` and `console` blocks, page by page, as a reader would.
//!
//! A command must succeed, print what the page shows, and leave the sensor with a valid policy.
//! `cluster::manual` does the same for the commands of kubectl and Helm.

mod machine;
mod pages;
mod terminal;

use testbed::{Example, Page};

use self::machine::Machine;
pub use self::terminal::Terminal;

/// The commands that are not run, each by its start and with the reason. All others are.
const NOT_RUN: &[(&str, &str)] = &[
    ("cargo install ", "it is a release build, which takes longer than all of these tests"),
    ("cargo xtask demo", "it builds a sensor of its own; the README's first block has its steps"),
    ("cargo xtask test", "it is what runs this test"),
    ("cargo xtask package", "`package::packages` runs it, with the sensor that is already built"),
    (
        "sudo apt install ",
        "it would change this machine; `systemd` installs the package in a guest",
    ),
    (
        "docker run -d --name fanward ",
        "it would watch this machine's root; `cluster::real_node` runs the image with these privileges",
    ),
    ("ausearch ", "a machine has only one audit daemon, and `audit` checks this record with it"),
];

#[derive(Clone, Copy, PartialEq)]
pub enum Place {
    Machine,
    Cluster,
}

/// The page's commands that are run in this place.
pub fn examples_for(place: Place, page: &Page) -> Vec<&Example> {
    let belongs = |example: &&Example| {
        let is_for_cluster = ["kubectl ", "helm "].iter().any(|it| example.command.contains(it));
        is_for_cluster == (place == Place::Cluster)
            && !NOT_RUN.iter().any(|(start, _)| example.command.starts_with(start))
    };
    page.examples.iter().filter(belongs).collect()
}

/// What the text of a page asks of the reader before a command: the page's file name or `""` for any,
/// a part of the command, and the step.
pub type Step<T> = (&'static str, &'static str, fn(&mut T, &Page));

fn is_due<T>((name, part, _): &Step<T>, page: &Page, example: &Example) -> bool {
    page.path.ends_with(name) && example.command.contains(part)
}

pub fn take_steps<T>(steps: &[Step<T>], on: &mut T, page: &Page, example: &Example) {
    steps.iter().filter(|step| is_due(step, page, example)).for_each(|step| step.2(on, page));
}

/// A step whose command has been reworded would be skipped in silence.
pub fn assert_each_is_taken<T>(steps: &[Step<T>], place: Place) {
    let pages = Page::all();
    for step in steps {
        let has_it = |page| examples_for(place, page).iter().any(|it| is_due(step, page, it));
        assert!(pages.iter().any(has_it), "no command of `{}` has `{}`", step.0, step.1);
    }
}

fn follow(is_chosen: fn(&str) -> bool) {
    testbed::enter_private_network();
    for page in Page::all().iter().filter(|page| is_chosen(&page.path)) {
        let examples = examples_for(Place::Machine, page);
        if examples.is_empty() {
            continue;
        }
        let mut machine = Machine::new();
        pages::prepare(&mut machine, page);
        for example in examples {
            take_steps(pages::STEPS, &mut machine, page, example);
            machine.run(page, example);
        }
    }
}

#[test]
fn the_commands_of_the_readme_and_the_guide_work() {
    follow(|path| !path.starts_with("docs/reference/"));
}

#[test]
fn the_commands_of_the_reference_work() {
    follow(|path| path.starts_with("docs/reference/"));
}

#[test]
fn each_exception_and_each_step_is_about_a_command_that_the_manual_has() {
    let examples = Vec::from_iter(Page::all().into_iter().flat_map(|page| page.examples));
    for (start, _) in NOT_RUN {
        assert!(examples.iter().any(|it| it.command.starts_with(start)), "{start}");
    }
    assert_each_is_taken(pages::STEPS, Place::Machine);
}
