//! k3s's own options: its configuration files, and then its arguments.

use std::collections::BTreeMap;

use crate::{
    check::{NoReading, Reading},
    host::{Daemon, files::HostFiles, units},
    json::values_of,
};

const CONFIG: &str = "/etc/rancher/k3s/config.yaml";
/// The variables that stand for options which matter here.
const VARIABLES: [(&str, &str); 6] = [
    ("K3S_DATA_DIR", "data-dir"),
    ("K3S_KUBECONFIG_OUTPUT", "write-kubeconfig"),
    ("K3S_DATASTORE_ENDPOINT", "datastore-endpoint"),
    ("K3S_DATASTORE_CAFILE", "datastore-cafile"),
    ("K3S_DATASTORE_CERTFILE", "datastore-certfile"),
    ("K3S_DATASTORE_KEYFILE", "datastore-keyfile"),
];

pub struct Options {
    values: BTreeMap<String, Vec<String>>,
    /// The configuration files that exist.
    pub files: Vec<String>,
}

/// The process with the arguments that it was started with, and its variables. k3s writes its title,
/// such as `k3s server`, over both, and then only its unit has them.
fn as_started(
    host: &HostFiles,
    process: &Daemon,
) -> Result<(Daemon, BTreeMap<String, String>), NoReading> {
    if !process.program.contains(' ') {
        let names = VARIABLES.iter().map(|(name, _)| *name).chain(["K3S_CONFIG_FILE"]);
        let variables = names.filter_map(|name| Some((name.to_owned(), process.variable(name)?)));
        return Ok((process.clone(), variables.collect()));
    }
    let unit = units::of_daemon(host, process).ok_or_else(|| {
        let cause = "k3s hides its arguments, and it runs in no systemd unit that has them";
        NoReading::Error(cause.to_owned())
    })?;
    let units::Start { command, variables } = units::start(host, &unit)?;
    let Some((_, arguments)) =
        command.split_first().filter(|(program, _)| program.ends_with("k3s"))
    else {
        let cause = "it starts k3s through another program, and k3s hides its arguments";
        return Err(NoReading::error(unit.first().unwrap_or_default(), cause));
    };
    Ok((process.with_flags(arguments), variables))
}

impl Options {
    pub fn read(host: &HostFiles, process: &Daemon) -> Result<Self, NoReading> {
        let (started, variables) = as_started(host, process)?;
        let named = (variables.get("K3S_CONFIG_FILE").cloned())
            .or_else(|| started.last("config"))
            .or_else(|| started.last("c"));
        let config = named.clone().unwrap_or_else(|| CONFIG.to_owned());
        let drop_ins = match host.tree(&Reading::of("", [format!("{config}.d")]), Some("")) {
            Err(NoReading::NotApplicable(_)) => Vec::new(),
            found => found?.values,
        };
        let drop_ins = drop_ins.into_iter().map(|(_, path)| path);
        let mut files =
            Vec::from_iter(drop_ins.filter(|it| it.ends_with(".yaml") || it.ends_with(".yml")));
        if host.has(&config) || (named.is_some() && files.is_empty()) {
            files.insert(0, config);
        }

        let mut values = BTreeMap::<_, Vec<_>>::new();
        for (variable, option) in VARIABLES {
            values.extend(variables.get(variable).map(|it| (option.to_owned(), vec![it.clone()])));
        }
        for file in &files {
            for (key, value) in host.document(file)?.as_object().into_iter().flatten() {
                match key.strip_suffix('+') {
                    Some(key) => values.entry(key.to_owned()).or_default().extend(values_of(value)),
                    None => drop(values.insert(key.clone(), values_of(value))),
                }
            }
        }
        for (name, value) in started.flags() {
            values.entry(name.clone()).or_default().push(value.clone());
        }
        Ok(Self { values, files })
    }

    /// The values of an option that has these names.
    pub fn all(&self, names: &[&str]) -> Vec<String> {
        names.iter().filter_map(|name| self.values.get(*name)).flatten().cloned().collect()
    }

    pub fn last(&self, name: &str) -> Option<String> {
        self.values.get(name)?.last().cloned()
    }

    pub fn is_on(&self, name: &str) -> bool {
        self.last(name).is_some_and(|value| crate::host::daemons::go_bool(&value) == "true")
    }
}
