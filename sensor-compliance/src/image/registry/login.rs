//! Finds the login for a registry: the one that was given, or the one that Docker or Podman keeps.

use std::{
    env, fs,
    io::ErrorKind,
    path::{Path, PathBuf},
};

use anyhow::{Context as _, Result, bail};
use docker_credential::{CredentialRetrievalError, DockerCredential};
use sensor_text::text;
use serde_json::Value;

use super::reference::{HUB, api_host, host_of, is_hub};

/// `user:password`. It is not a flag, because other users can see a process's arguments.
const AUTH: &str = "FANWARD_REGISTRY_AUTH";
/// The only registry that gets that login.
const AUTH_HOST: &str = "FANWARD_REGISTRY_AUTH_HOST";
/// What Docker files the Hub's login under.
const HUB_KEY: &str = "https://index.docker.io/v1/";

pub enum Login {
    /// `user:password`.
    Password(String),
    /// It is traded for a token.
    IdentityToken(String),
}

/// Where a login may come from.
pub enum Logins {
    /// `user:password`, as stored with a sensor's registry.
    Stored(Option<String>),
    /// Those of the person who runs the command.
    Own,
}

fn directory_in(variable: &str, below: &str) -> Option<PathBuf> {
    env::var_os(variable).filter(|it| !it.is_empty()).map(|top| PathBuf::from(top).join(below))
}

pub fn docker_directory() -> Option<PathBuf> {
    directory_in("DOCKER_CONFIG", "").or_else(|| directory_in("HOME", ".docker"))
}

pub fn user_configuration() -> Option<PathBuf> {
    directory_in("XDG_CONFIG_HOME", "").or_else(|| directory_in("HOME", ".config"))
}

fn from_variables(host: &str) -> Result<Option<String>> {
    let value = |name| env::var(name).ok().filter(|it| !it.is_empty());
    let Some(login) = value(AUTH) else { return Ok(None) };
    let Some(own) = value(AUTH_HOST) else {
        eprintln!("warning: {AUTH} is not used; set {AUTH_HOST} to the registry that it is for");
        return Ok(None);
    };
    let own = host_of(&own).context(AUTH_HOST)?;
    let plain = |host| api_host(host).trim_end_matches(":443").to_ascii_lowercase();
    Ok((plain(own) == plain(host)).then_some(login))
}

fn from_file(path: &Path, key: &str) -> Result<Option<Login>> {
    let mut settings: Value = match fs::read(path) {
        Err(error) if error.kind() == ErrorKind::NotFound => return Ok(None),
        bytes => serde_json::from_str(&text::decode(&bytes?)?).context("it is not JSON")?,
    };
    // Docker then asks the store, and not the file.
    if settings.get("credsStore").and_then(Value::as_str).is_some_and(|name| !name.is_empty())
        && let Some(auths) = settings.get_mut("auths")
    {
        *auths = Value::Null;
    }
    match docker_credential::get_credential_from_reader(settings.to_string().as_bytes(), key) {
        Ok(DockerCredential::IdentityToken(token)) => Ok(Some(Login::IdentityToken(token))),
        Ok(DockerCredential::UsernamePassword(_, password)) if password.is_empty() => Ok(None),
        Ok(DockerCredential::UsernamePassword(user, password)) => {
            Ok(Some(Login::Password(format!("{user}:{password}"))))
        }
        Err(CredentialRetrievalError::NoCredentialConfigured) => Ok(None),
        Err(CredentialRetrievalError::HelperFailure { stdout, .. })
            if stdout.contains("credentials not found") =>
        {
            Ok(None)
        }
        // What it has printed may contain a secret.
        Err(CredentialRetrievalError::HelperFailure { helper, .. }) => {
            bail!("`{helper} get` has failed")
        }
        Err(CredentialRetrievalError::HelperCommunicationError) => {
            bail!("the credential helper that it names cannot be run")
        }
        Err(CredentialRetrievalError::ConfigReadError) => {
            bail!("it is not the JSON of a Docker configuration")
        }
        Err(error) => bail!(error),
    }
}

/// A file that cannot be used is passed over with a warning, as the image may be public.
fn from_files(host: &str) -> Option<Login> {
    let files = [
        env::var_os("REGISTRY_AUTH_FILE").map(PathBuf::from),
        docker_directory().map(|it| it.join("config.json")),
        directory_in("XDG_RUNTIME_DIR", "containers/auth.json").or_else(|| {
            Some(format!("/run/containers/{}/auth.json", rustix::process::getuid().as_raw()).into())
        }),
        user_configuration().map(|it| it.join("containers/auth.json")),
    ];
    let keys: &[_] = if is_hub(host) { &[HUB_KEY, HUB] } else { &[host] };
    files.iter().flatten().find_map(|path| {
        let found = keys.iter().find_map(|key| from_file(path, key).transpose())?;
        if let Err(error) = &found {
            eprintln!("warning: no login from {}: {error:#}", path.display());
        }
        found.ok()
    })
}

impl Logins {
    /// It may run a credential helper, so it is called only once the registry asks.
    pub fn find(&self, host: &str) -> Result<Option<Login>> {
        Ok(match self {
            Self::Stored(login) => login.clone().map(Login::Password),
            Self::Own => from_variables(host)?.map(Login::Password).or_else(|| from_files(host)),
        })
    }

    /// What to do if none was found.
    pub fn advice(&self, host: &str) -> String {
        match self {
            Self::Stored(_) => "give the sensor a username and a password".to_owned(),
            Self::Own => {
                format!(
                    "run `docker login {host}`, or set {AUTH} to user:password and {AUTH_HOST} to {host}"
                )
            }
        }
    }
}
