//! Probes of the Docker engine, through its API.

use std::{cell::OnceCell, os::unix::net::UnixStream, path::PathBuf};

use sensor_engines::Kind;
use serde_json::Value;

use super::{
    Daemon, daemons,
    dockerd::Settings,
    files::{Fallback, HostFiles},
    units,
};
use crate::{
    check::{NoReading, Probed, Reading},
    image::{adds, has_health_check},
    json::{at, list, values_of},
    node::Node,
    probe::{BuildStep, DockerProbe},
};

pub struct Docker<'a> {
    node: &'a Node,
    socket: PathBuf,
    info: Value,
    settings: Result<Settings, NoReading>,
    /// Each image's name and id.
    images: OnceCell<Result<Vec<(String, String)>, NoReading>>,
}

impl<'a> Docker<'a> {
    pub fn find(node: &'a Node, host: &HostFiles) -> Result<Self, NoReading> {
        let engines = node.engines.statuses();
        let Some(socket) = engines
            .iter()
            .find(|engine| engine.kind == Some(Kind::Docker))
            .map(|engine| engine.socket.clone())
        else {
            let broken = engines.iter().find_map(|engine| {
                Some(NoReading::error(engine.socket.display(), engine.error.as_ref()?))
            });
            return Err(broken.unwrap_or_else(|| {
                NoReading::NotApplicable("this node runs no Docker".to_owned())
            }));
        };
        // Under socket activation the listener is systemd.
        let listener = UnixStream::connect(&socket)
            .ok()
            .and_then(|stream| rustix::net::sockopt::socket_peercred(stream).ok());
        let daemon = listener.and_then(|peer| {
            Daemon::at(format!("/proc/{}", peer.pid.as_raw_nonzero()).into(), "dockerd")
        });
        let daemon = daemon.or_else(|| daemons::find(host.root_path(), "dockerd"));
        let settings = daemon.ok_or_else(|| {
            NoReading::Error(
                "the dockerd process is out of sight; run in the node's pid namespace".to_owned(),
            )
        });
        let info = node.docker_get(&socket, "/info")?;
        let settings = settings.and_then(|daemon| Settings::read(host, daemon));
        if let Some(path) = socket.to_str() {
            host.add_fallback(path, Fallback::OwnRoot);
        }
        if let Ok(settings) = &settings {
            settings.add_fallbacks(host);
        }
        Ok(Self { node, socket, info, settings, images: OnceCell::new() })
    }

    pub fn describe(&self) -> String {
        format!(
            "Docker {}",
            at(&self.info, "ServerVersion").as_str().unwrap_or("of an unknown version")
        )
    }

    pub fn settings(&self) -> Result<&Settings, NoReading> {
        self.settings.as_ref().map_err(Clone::clone)
    }

    fn get(&self, path: &str) -> Result<Value, NoReading> {
        self.node.docker_get(&self.socket, path)
    }

    fn images(&self) -> Result<&[(String, String)], NoReading> {
        let named = |image: &Value| {
            let id = image["Id"].as_str()?;
            let tag = list(&image["RepoTags"]).next().and_then(Value::as_str);
            let name = tag.filter(|name| !name.starts_with('<')).unwrap_or(id);
            Some((name.to_owned(), id.to_owned()))
        };
        match self
            .images
            .get_or_init(|| Ok(list(&self.get("/images/json")?).filter_map(named).collect()))
        {
            Ok(images) if images.is_empty() => {
                Err(NoReading::NotApplicable("there are no images".to_owned()))
            }
            images => images.as_deref().map_err(Clone::clone),
        }
    }

    fn info(&self, path: &str) -> Reading {
        Reading::of(path, values_of(at(&self.info, path)))
    }

    pub fn read(&self, host: &HostFiles, probe: &DockerProbe) -> Probed {
        let only_if = |applies: bool, otherwise: &str| {
            if applies {
                Ok(Reading::default())
            } else {
                Err(NoReading::NotApplicable(otherwise.to_owned()))
            }
        };
        let in_swarm = at(&self.info, "Swarm.LocalNodeState") == "active";
        match probe {
            DockerProbe::Info(paths) => Ok(Reading {
                what: paths.join(", "),
                values: paths.iter().flat_map(|path| self.info(path).values).collect(),
            }),
            DockerProbe::DataRoot => Ok(self.info("DockerRootDir")),
            DockerProbe::Socket => Ok(Reading::of("the socket", [self.socket.display()])),
            DockerProbe::Swarm => only_if(
                at(&self.info, "Swarm.ControlAvailable") == true,
                "this node manages no swarm",
            ),
            DockerProbe::LiveRestore => only_if(!in_swarm, "a swarm cannot have it")
                .map(|_| self.info("LiveRestoreEnabled")),
            DockerProbe::Tcp => {
                let hosts = self.settings()?.get("hosts").values;
                let mut is_tcp = false;
                for (_, address) in hosts {
                    is_tcp |= match address.split(':').next() {
                        Some("unix") => false,
                        Some("fd") => units::activates_on_tcp(host, "docker.socket")?,
                        _ => true,
                    };
                }
                only_if(is_tcp, "the daemon listens on no TCP port")
            }
            DockerProbe::Place(place) => Ok(self.settings()?.place(host, place)),
            DockerProbe::Count(name) => Ok(Reading::of(
                format!("the number of {name}"),
                [list(&self.get(&format!("/{name}"))?).count()],
            )),
            DockerProbe::Images => {
                Ok(Reading::of("an image", self.images()?.iter().map(|(name, _)| name)))
            }
            DockerProbe::HealthChecks => {
                let checked = |(name, id): &(String, String)| {
                    let image = self.get(&format!("/images/{id}/json"))?;
                    Ok((
                        format!("a health check in {name}"),
                        has_health_check(at(&image, "Config")).to_string(),
                    ))
                };
                Ok(Reading {
                    what: String::new(),
                    values: self.images()?.iter().map(checked).collect::<Result<_, _>>()?,
                })
            }
            // Only the image is named: a step's text may contain a secret.
            DockerProbe::History(kind) => {
                let has_it = |steps: &[&str]| match kind {
                    BuildStep::Add => !adds(steps).is_empty(),
                    BuildStep::Update => steps
                        .iter()
                        .any(|step| step.contains(" update") && !step.contains("install")),
                };
                let mut names = Vec::new();
                for (name, id) in self.images()? {
                    let history = self.get(&format!("/images/{id}/history"))?;
                    let mut steps: Vec<_> =
                        list(&history).filter_map(|step| step["CreatedBy"].as_str()).collect();
                    steps.reverse();
                    names.extend(has_it(&steps).then_some(name.as_str()));
                }
                Ok(Reading::of(
                    "an image with such a step",
                    if names.is_empty() { vec!["none"] } else { names },
                ))
            }
            DockerProbe::Overlays => {
                let networks = self.get("/networks")?;
                let overlays = list(&networks)
                    .filter(|network| network["Driver"] == "overlay" && network["Ingress"] != true);
                let encrypted = |network: &Value| {
                    (
                        format!("encryption of {}", network["Name"]),
                        network["Options"]
                            .get("encrypted")
                            .is_some_and(|on| on != "false")
                            .to_string(),
                    )
                };
                let values: Vec<_> = overlays.map(encrypted).collect();
                only_if(!values.is_empty(), "there are no overlay networks")
                    .map(|_| Reading { what: String::new(), values })
            }
        }
    }
}
