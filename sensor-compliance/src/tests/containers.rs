//! The scan of a container's files and variables, and its mounts of an engine's socket.

use sensor_engines::{Description, Inspection};
use sensor_kernel::root::Root;
use sensor_secrets::Finder;

use super::*;
use crate::{
    KUBERNETES_CIS, catalogue,
    container::{Container, search_files},
    files::{self, Scan},
};

/// Scans the directory's `root`.
fn scan(directory: &Directory, variables: &[&str]) -> Items {
    let finder = Finder::default();
    let mut scan = Scan::new(&finder);
    scan.search_variables(variables.iter().map(|it| it.as_bytes()));
    search_files(&Root::new(&directory.path("root")).unwrap(), &mut scan).unwrap();
    items(Report::new(scan.into_items(files::items("D", "docker", "container")), KUBERNETES_CIS))
}

#[test]
fn a_scan_stays_inside_its_container_and_reveals_nothing_of_a_secret() {
    let directory = Directory::new();
    directory.write("outside/key", secret());
    let variables = format!("A=1\nTOKEN={}\n", secret());
    directory.write("root/app/.env", &variables);
    for (link, target) in
        [("file", "outside/key"), ("directory", "outside"), ("loop", "root/app/loop")]
    {
        symlink(directory.path(target), directory.path("root/app").join(link)).unwrap();
    }
    rustix::fs::mkfifoat(rustix::fs::CWD, directory.path("root/app/pipe"), 0o600.into()).unwrap();
    fs::File::create(directory.path("root/app/sparse")).unwrap().set_len(1 << 40).unwrap();
    set_mode(&directory.write("root/usr/bin/tac", ""), 0o2755);

    let items = scan(&directory, &[]);
    let found = items.one("D.4.10");
    let setgid = items.one("D.4.8");
    assert_eq!(
        [&found["location"], &found["evidence"], &found["message"][0]],
        ["/app/.env", "***", "Github.Secret in /app/.env, line 2"]
    );
    assert_eq!(
        [&setgid["location"], &setgid["evidence"], &setgid["level"]],
        ["/usr/bin/tac", "-rwxr-sr-x", "WARN"]
    );
    assert!(!json!(items.0).to_string().contains("ghp_"));
}

#[test]
fn a_scan_stops_at_five_hundred_findings_and_says_so() {
    let directory = Directory::new();
    (0..600).for_each(|number| drop(directory.write(&format!("root/{number}"), secret())));
    let found = scan(&directory, &[]).only("test_number", "D.4.10");
    assert_eq!(found.only("level", "WARN").0.len(), 500);
    found.only("level", "ERROR").expect(&[("D.4.10", "ERROR", "its limit of 500 findings")]);
}

#[test]
fn a_password_is_found_behind_a_long_variable_and_behind_placeholders() {
    let directory = Directory::new();
    let password = format!("DB_PASSWORD={}", secret().get(4..).unwrap());
    directory.write("root/app/env", "PASSWORD=aaaaaaaaaaaaaaaaaaaa\n".repeat(25) + &password);
    let long = format!("LONG={}", "x".repeat(20_000));
    let found = scan(&directory, &[&long, &password]);
    found.only("location", "$EnvVariables").expect(&[("D.4.10", "WARN", "Credential")]);
    found.only("location", "/app/env").expect(&[("D.4.10", "WARN", "line 26")]);
}

#[test]
fn a_scan_keeps_only_so_many_directories_in_mind() {
    let directory = Directory::new();
    let deep = directory.path(&format!("root{}", format!("/{}", "d".repeat(250)).repeat(12)));
    (0..2000).for_each(|number| fs::create_dir_all(deep.join(number.to_string())).unwrap());
    scan(&directory, &[]).expect(&[("D.4.10", "ERROR", "too many directories")]);
}

#[test]
fn a_mounted_engine_socket_is_found_whatever_its_name() {
    let host = FakeHost::new();
    host.file("/engine/other", "", 0o600);
    let _engine = MockEngine::start(&host.path("/engine/sock"), false, json!({}));
    symlink("engine/sock", host.path("/link")).unwrap();
    let check =
        catalogue::container().into_iter().find(|it| it.item.test_number == "D.5.32").unwrap();
    for given in ["/engine/sock", "/link"] {
        let sockets = host.runner(&host.path(given)).sockets_on_node();
        for (source, level) in
            [("/engine/sock", "WARN"), ("/engine", "WARN"), ("/engine/so", "PASS")]
        {
            let inspection = Inspection::Docker(json!({"Mounts": [{"Source": source}]}));
            let description = Description::default();
            let container = Container::new(&description, &[0], Ok(inspection), &sockets, || None);
            let item = check.evaluate(|probe| container.probe(*probe));
            let evidence = if level == "WARN" { source } else { "" };
            Items(vec![json!(item)]).expect(&[("D.5.32", level, evidence)]);
        }
    }
}
