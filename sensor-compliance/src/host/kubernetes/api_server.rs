//! The API server's settings that may be flags, or may be in files that flags name.

use serde_json::Value;

use super::flags::flag;
use crate::{
    check::{NoReading, Probed, Reading},
    host::{Daemon, files::HostFiles},
    json::{at, list, values_of},
    probe::ApiServerProbe,
};

pub fn read(host: &HostFiles, server: &Daemon, probe: ApiServerProbe) -> Probed {
    let file = |name| -> Result<Value, NoReading> {
        flag(server, name).first().map_or(Ok(Value::Null), |path| host.document_of(server, path))
    };
    Ok(match probe {
        ApiServerProbe::Anonymous => anonymous(server, &file("authentication-config")?),
        ApiServerProbe::Issuers => {
            let config = file("authentication-config")?;
            let issuers = list(at(&config, "jwt")).flat_map(|it| values_of(at(it, "issuer.url")));
            Reading::of("an OIDC issuer", issuers.chain(server.last("oidc-issuer-url")))
        }
        ApiServerProbe::Authorizers => match file("authorization-config")? {
            Value::Null => flag(server, "authorization-mode").or_default(Some("AlwaysAllow")),
            config => {
                let kinds = list(at(&config, "authorizers")).filter_map(|it| it["type"].as_str());
                Reading::of("the list of authorizers", [kinds.collect::<Vec<_>>().join(",")])
            }
        },
        // The first provider of each resource is the one that writes.
        ApiServerProbe::EncryptionProviders => {
            let config = file("encryption-provider-config")?;
            let first = list(at(&config, "resources"))
                .filter_map(|resource| resource["providers"].get(0)?.as_object()?.keys().next());
            Reading::of("the first encryption provider", first)
        }
        ApiServerProbe::EtcdOverNetwork => {
            let is_local = |list: String| list.split(',').all(|it| it.starts_with("unix://"));
            if server.last("etcd-servers").is_some_and(is_local) {
                let why = "the API server reaches its store through a Unix socket";
                return Err(NoReading::NotApplicable(why.to_owned()));
            }
            Reading::default()
        }
    })
}

/// The server refuses to have both the flag and the file's `anonymous`.
fn anonymous(server: &Daemon, config: &Value) -> Reading {
    let anonymous = &config["anonymous"];
    if anonymous.is_null() {
        return flag(server, "anonymous-auth").or_default(Some("true"));
    }
    let paths: Vec<_> =
        list(&anonymous["conditions"]).flat_map(|it| values_of(&it["path"])).collect();
    let what = "anonymous.enabled in --authentication-config";
    let what = if paths.is_empty() {
        what.to_owned()
    } else {
        format!("{what}, for {},", paths.join(", "))
    };
    Reading::of(what, values_of(&anonymous["enabled"])).or_default(Some("false"))
}
