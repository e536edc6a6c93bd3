//! Logins, TLS, redirects and retries, on Debian's registry server.

use base64::{
    Engine as _,
    prelude::{BASE64_STANDARD, BASE64_URL_SAFE_NO_PAD},
};
use testbed::{Certificates, HttpServer, Output, Podman, http_reply};

use super::{
    containers::secret,
    registries::{PASSWORDS, Registry},
    *,
};

const LOGIN: &str = "me:open-sesame";
const HUB: &str = "registry-1.docker.io";

/// Runs the command with only these variables, and with the scratch as its home.
fn scan(scratch: &Scratch, variables: &[(&str, &str)], image: &str) -> Output {
    let mut command = fanward(&["compliance", "--format=json", "--image", image]);
    command.env_clear().env("HOME", scratch.path("")).env("PATH", scratch.path("helpers"));
    command.envs(variables.iter().copied()).run()
}

#[track_caller]
fn assert_read(output: Output) {
    let report = output.stdout.parse().unwrap_or_else(|_| panic!("{output:#?}"));
    let items = Items::of(&report);
    assert!(items.at("WARN").contains("I.4.10") && items.at("ERROR").is_empty(), "{output:#?}");
}

#[track_caller]
fn assert_fails(output: Output, cause: &str) {
    assert!(output.code == Some(1) && output.stderr.contains(cause), "{output:#?}");
}

fn basic() -> String {
    format!("Basic {}", BASE64_STANDARD.encode(LOGIN))
}

/// A registry on the scratch's storage, behind TLS. `more` is added to its configuration.
fn over_tls(scratch: &Scratch, tls: Value, mut more: Value) -> Registry {
    more["http"] = json!({"addr": testbed::free_address(), "tls": tls});
    Registry::start(scratch, more)
}

/// A client certificate and a password, from each of the places where they can be.
fn logins_come_from_where_docker_and_podman_keep_them(scratch: &Scratch) {
    let server = Certificates::self_signed(scratch, "registry.test");
    let client = Certificates::new(scratch, "client");
    let registry = over_tls(
        scratch,
        json!({"certificate": server.cert, "key": server.key, "clientcas": [client.ca]}),
        json!({"auth": {"htpasswd": {"realm": "r", "path": scratch.write("passwords", PASSWORDS)}}}),
    );
    let host = &*registry.address;
    let scan = |variables: &[_]| scan(scratch, variables, &format!("{host}/library/app:1"));
    let install = |file: &str, name: &str| {
        scratch.write(&format!(".docker/certs.d/{host}/{name}"), fs::read(file).unwrap())
    };
    assert_fails(scan(&[]), "not one of the trusted certificates");
    install(&server.ca, "ca.crt");
    install(&client.cert, "client.cert");
    assert_fails(scan(&[]), "client.cert needs");
    install(&client.key, "client.key");
    assert_fails(scan(&[]), &format!("run `docker login {host}`"));

    let auth = ("FANWARD_REGISTRY_AUTH", LOGIN);
    assert_read(scan(&[auth, ("FANWARD_REGISTRY_AUTH_HOST", host)]));
    assert_fails(
        scan(&[auth, ("FANWARD_REGISTRY_AUTH_HOST", "other.test")]),
        "wants to know who you are",
    );
    let unscoped = scan(&[auth]);
    assert!(unscoped.stderr.contains("set FANWARD_REGISTRY_AUTH_HOST"), "{unscoped:?}");
    assert_fails(unscoped, "wants to know who you are");
    let wrong = [("FANWARD_REGISTRY_AUTH", "me:wrong"), ("FANWARD_REGISTRY_AUTH_HOST", host)];
    assert_fails(scan(&wrong), "has refused the login");

    let stored = json!({"auths": {host: {"auth": BASE64_STANDARD.encode(LOGIN)}}});
    scratch.write(".docker/config.json", stored.to_string());
    assert_read(scan(&[]));
    scratch.write(".docker/config.json", json!({"credHelpers": {host: "own"}}).to_string());
    assert_fails(scan(&[]), "the credential helper that it names cannot be run");
    let answer = json!({"Username": "me", "Secret": "open-sesame"});
    let helper =
        format!("#!/bin/sh\nread -r host\n[ \"$1 $host\" = 'get {host}' ] && echo '{answer}'\n");
    scratch.write_executable("helpers/docker-credential-own", helper);
    assert_read(scan(&[]));
    scratch.write(
        ".docker/config.json",
        json!({"credsStore": "own", "auths": {host: {"auth": ""}}}).to_string(),
    );
    assert_read(scan(&[("FANWARD_REGISTRY_AUTH", "")]));
    fs::remove_file(scratch.path(".docker/config.json")).unwrap();

    let runtime = scratch.directory("runtime").display().to_string();
    let in_runtime = [("XDG_RUNTIME_DIR", &*runtime)];
    assert_fails(scan(&in_runtime), "wants to know who you are");
    let podman = Podman::without_service(scratch, &Image::busybox());
    let mut login = podman.command();
    login.envs(in_runtime).args(["login", "--username=me", "--password=open-sesame", "--cert-dir"]);
    login.arg(scratch.path(&format!(".docker/certs.d/{host}"))).arg(host).run().ok();
    assert_read(scan(&in_runtime));
    assert_read(scan(&[("REGISTRY_AUTH_FILE", &format!("{runtime}/containers/auth.json"))]));
    fs::remove_dir_all(scratch.path(".docker")).unwrap();
}

/// Gives a token that the registry takes for pulls of `library/app`, and the certificate to check it with.
fn signed_token(scratch: &Scratch) -> (String, String) {
    let [cert, key] = ["signer.pem", "signer.key"].map(|it| scratch.arg(it));
    let openssl = |words: String| Command::new("openssl").args(words.split(' ')).run().ok();
    openssl(format!(
        "req -x509 -newkey rsa:2048 -nodes -subj /CN=signer -out {cert} -keyout {key}"
    ));
    let chain: String =
        fs::read_to_string(&cert).unwrap().lines().filter(|it| !it.starts_with('-')).collect();
    let access = json!([{"type": "repository", "name": "library/app", "actions": ["pull"]}]);
    let claims = json!({"iss": "us", "aud": "hub", "exp": 1_u64 << 33, "access": access});
    let parts = [json!({"typ": "JWT", "alg": "RS256", "x5c": [chain]}), claims];
    let signed = parts.map(|it| BASE64_URL_SAFE_NO_PAD.encode(it.to_string())).join(".");
    let input = scratch.write("token", &signed).display().to_string();
    openssl(format!("dgst -sha256 -sign {key} -out {input}.sig {input}"));
    let signature = BASE64_URL_SAFE_NO_PAD.encode(fs::read(format!("{input}.sig")).unwrap());
    (format!("{signed}.{signature}"), cert)
}

/// Serves the registry's blobs. It is busy at first, and breaks off the first two large replies.
fn unreliable_storage(scratch: &Scratch) -> HttpServer {
    let top = scratch.arg("registry");
    let mut is_busy = true;
    let mut breaks = 0;
    HttpServer::start(move |request| {
        if std::mem::take(&mut is_busy) {
            return http_reply(429, "retry-after: 1\r\n", b"");
        }
        let blob = fs::read(format!("{top}{}", request.target())).unwrap();
        // It honours a range once, and then ignores it.
        let range = request.header("range").filter(|_| breaks == 1);
        let mut reply = match range.map(|it| it[6..it.len() - 1].parse::<usize>().unwrap()) {
            Some(offset) => http_reply(206, "", &blob[offset..]),
            None => http_reply(200, "", &blob),
        };
        if blob.len() > 100_000 && breaks < 2 {
            breaks += 1;
            reply.truncate(reply.len() / 2);
        }
        reply
    })
}

fn tokens_and_redirects_work_and_no_other_host_gets_the_login(scratch: &Scratch) {
    let (token, signer) = signed_token(scratch);
    let grant = json!({"access_token": token}).to_string();
    let tokens = HttpServer::start(move |request| {
        let is_known = request.header("authorization") == Some(&basic())
            || request.body.contains("refresh_token=r3fresh");
        http_reply(if is_known { 200 } else { 401 }, "", grant.as_bytes())
    });
    let storage = unreliable_storage(scratch);
    let server = Certificates::self_signed(scratch, "registry.test");
    let auth = json!({"realm": format!("http://{}/token", tokens.address), "service": "hub", "issuer": "us", "rootcertbundle": signer});
    let redirect =
        json!({"name": "redirect", "options": {"baseurl": format!("http://{}/", storage.address)}});
    let registry = over_tls(
        scratch,
        json!({"certificate": server.cert, "key": server.key}),
        json!({"auth": {"token": auth}, "middleware": {"storage": [redirect]}}),
    );
    let host = &*registry.address;
    let scan = |login: Value| {
        scratch.write(".docker/config.json", json!({"auths": {host: login}}).to_string());
        scan(scratch, &[("SSL_CERT_FILE", &server.ca)], &format!("{host}/library/app:1"))
    };
    assert_read(scan(json!({"auth": BASE64_STANDARD.encode(LOGIN)})));
    assert_eq!(
        tokens.requests()[0].target(),
        "/token?service=hub&scope=repository%3Alibrary%2Fapp%3Apull"
    );
    let fetches = storage.requests();
    assert!(fetches.iter().all(|it| it.header("authorization").is_none()), "{fetches:#?}");
    assert!(fetches[1].at - fetches[0].at >= std::time::Duration::from_secs(1));
    assert_eq!(fetches.iter().filter(|it| it.header("range").is_some()).count(), 2);
    assert_read(scan(json!({"identitytoken": "r3fresh"})));
    assert_fails(scan(json!({})), "wants to know who you are");
    fs::remove_dir_all(scratch.path(".docker")).unwrap();
}

/// The proxy takes every name to our own registry.
fn a_name_without_a_host_is_looked_for_at_the_hub(scratch: &Scratch) {
    let server = Certificates::self_signed(scratch, HUB);
    let registry = over_tls(
        scratch,
        json!({"certificate": server.cert, "key": server.key}),
        json!({"auth": {"htpasswd": {"realm": "r", "path": scratch.write("passwords", PASSWORDS)}}}),
    );
    let proxy = HttpServer::proxy_to(&registry.address);
    let variables = [
        ("HTTPS_PROXY", &*proxy.address),
        ("SSL_CERT_FILE", &server.ca),
        ("FANWARD_REGISTRY_AUTH", LOGIN),
    ];
    for name in ["app:1", "docker.io/app:1"] {
        assert_fails(scan(scratch, &variables, name), "wants to know who you are");
    }
    let stored =
        json!({"auths": {"https://index.docker.io/v1/": {"auth": BASE64_STANDARD.encode(LOGIN)}}});
    scratch.write(".docker/config.json", stored.to_string());
    for name in ["app:1", "docker.io/app:1", "library/app:1"] {
        assert_read(scan(scratch, &variables[..2], name));
    }
    assert!(proxy.requests().iter().all(|it| it.target() == format!("{HUB}:443")));
}

#[test]
fn registries_are_reached_as_docker_reaches_them() {
    let scratch = Scratch::new();
    let docker = Docker::start(&scratch);
    docker.import("app", &Image::busybox().file("/key", &secret()));
    Registry::start(&scratch, json!({})).push(&docker, "app", "library/app:1");
    logins_come_from_where_docker_and_podman_keep_them(&scratch);
    tokens_and_redirects_work_and_no_other_host_gets_the_login(&scratch);
    a_name_without_a_host_is_looked_for_at_the_hub(&scratch);
}
