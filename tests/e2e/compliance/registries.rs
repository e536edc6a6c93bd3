//! Scans of a whole registry, on Debian's registry server.

use std::net::TcpStream;

use super::{containers::secret, *};

/// `me`, with the password `open-sesame`.
pub const PASSWORDS: &str = "me:$2b$04$C8E.78WOl2v3/MKrLvoKYeOMrU2j30ncqdBiMVCpn9pcPy6mwkM.S";

pub struct Registry {
    pub address: String,
    daemon: Daemon,
    scratch: Scratch,
}

impl Registry {
    /// `more` is added to its configuration.
    pub fn start(scratch: &Scratch, more: Value) -> Self {
        let mut config = json!({
            "version": "0.1", "storage": {"filesystem": {"rootdirectory": scratch.path("registry")}}, "http": {"addr": testbed::free_address()},
            "catalog": {"maxentries": 2},
        });
        config.as_object_mut().unwrap().extend(more.as_object().unwrap().clone());
        let address = config["http"]["addr"].as_str().unwrap();
        let mut serve = Daemon::command("docker-registry");
        serve.arg("serve").arg(scratch.write("registry.yml", config.to_string()));
        let mut daemon = Daemon::start(&mut serve, &scratch.path("registry.log"));
        daemon.until("the registry listens", || TcpStream::connect(address).is_ok());
        Self { address: address.to_owned(), daemon, scratch: scratch.clone() }
    }

    pub fn push(&self, docker: &Docker, image: &str, name: &str) -> String {
        let name = format!("{}/{name}", self.address);
        docker.command().args(["tag", image, &name]).run().ok();
        docker.command().args(["push", &name]).run().ok();
        name
    }

    fn blobs_served(&self) -> usize {
        self.daemon
            .stdout()
            .lines()
            .filter(|it| it.contains("GET ") && it.contains("/blobs/"))
            .count()
    }

    /// Deletes the configuration of one of Docker's images.
    fn damage(&self, docker: &Docker, image: &str) {
        let id = docker.command().args(["inspect", "--format={{.Id}}", image]).run().ok();
        let blob =
            format!("registry/docker/registry/v2/blobs/sha256/{}/{}/data", &id[7..9], &id[7..]);
        fs::remove_file(self.scratch.path(&blob)).unwrap();
    }
}

/// Three images under five tags, of which `broken:1` cannot be read.
fn filled(scratch: &Scratch) -> Registry {
    let docker = Docker::start(scratch);
    docker.import("clean", &Image::busybox());
    docker.import("leaky", &Image::busybox().file("/key", &secret()));
    docker.import("broken", &Image::busybox().file("/other", ""));
    let registry = Registry::start(scratch, json!({}));
    for (image, name) in [
        ("broken", "broken:1"),
        ("leaky", "team/app:1.0"),
        ("leaky", "team/app:latest"),
        ("clean", "team/app:2.0"),
        ("clean", "team/base:1.0"),
    ] {
        registry.push(&docker, image, name);
    }
    registry.damage(&docker, "broken");
    registry
}

#[test]
fn the_command_reads_each_digest_once_and_goes_on_past_a_failure() {
    let scratch = Scratch::new();
    let registry = filled(&scratch);
    let host = &registry.address;
    let secrets = |report: &Value| {
        let items = Items::of(report).only("test_number", "I.4.10").0;
        let text =
            |it: &Value| format!("{} {}", it["workload_image"], it["level"]).replace('"', "");
        Vec::from_iter(items.iter().map(|it| text(it).replace(host, "")))
    };
    let whole = report(&["--registry", host]);
    assert_eq!(secrets(&whole), ["/broken:1 ERROR", "/team/app:1.0 WARN", "/team/app:2.0 PASS"]);
    let summary = whole["summary"]["recognised"].to_string().replace(host, "");
    assert!(summary.contains("5 tags, 2 images read"), "{summary}");
    assert!(summary.contains("/team/app:latest is the image /team/app:1.0"), "{summary}");
    eventually("two blobs of each image, and the lost one", || registry.blobs_served() == 5);

    let some =
        report(&["--registry", host, "--filter=team/b*", "--filter=team/app:l*", "--filter=typo"]);
    assert_eq!(secrets(&some), ["/team/app:latest WARN", "/team/base:1.0 PASS", "/typo ERROR"]);
    let none = fanward(&["compliance", "--registry", host, "--filter=x*"]).run();
    assert!(
        none.code == Some(1) && none.stderr.contains("no tag that the filters select"),
        "{none:?}"
    );
}

#[test]
fn a_sensor_scans_on_its_schedule_and_serves_the_results() {
    let scratch = Scratch::new();
    drop(filled(&scratch));
    let auth = json!({"htpasswd": {"realm": "r", "path": scratch.write("passwords", PASSWORDS)}});
    let registry = Registry::start(&scratch, json!({"auth": auth}));
    let mut sensor = lone_sensor(&[]);
    let path = "/v1/scan/registry/ours";
    let ended = |sensor: &Sensor| {
        eventually_some("the scan ends", || {
            Some(sensor.get(path)["summary"].take())
                .filter(|it| it["status"] == "idle" && it["started_at"] != "")
        })
    };
    let scan = |sensor: &Sensor| {
        sensor.call("POST", &format!("{path}/scan"), &Value::Null).ok();
        ended(sensor)
    };
    let config = json!({
        "name": "ours", "registry_type": "Docker Registry", "registry": format!("http://{}/", registry.address), "filters": ["*"],
        "username": "me", "password": "wrong", "schedule": {"schedule": "periodical", "interval": 300},
    });
    sensor.configure("POST", "/v1/scan/registry", config.clone()).ok();
    assert!(ended(&sensor)["error_message"].as_str().unwrap().contains("401"));
    assert_eq!(
        sensor.get("/v1/compliance/asset")["summary"]["unchecked_registries"],
        json!(["ours"])
    );
    assert_eq!(sensor.configure("POST", "/v1/scan/registry", config).json()["code"], 13);
    for (change, cause) in [
        (json!({"schedule": {"schedule": "periodical", "interval": 5}}), "from 300"),
        (json!({"filters": ["a:["]}), "is no filter"),
        (json!({"registry": "http://r.test"}), "must use HTTPS"),
        (json!({"registry_type": "Amazon ECR Registry"}), "these types"),
    ] {
        assert!(sensor.configure("PATCH", path, change).text.contains(cause), "{cause}");
    }
    sensor.configure("PATCH", path, json!({"password": "open-sesame"})).ok();
    let summary = scan(&sensor);
    assert_eq!(
        [&summary["scanned"], &summary["failed"], &summary["error_message"]],
        [&json!(4), &json!(1), &json!("")]
    );
    assert!(!sensor.get("/v1/scan/registry").to_string().contains("open-sesame"));

    sensor.stop();
    let sensor = sensor.launch.start();
    let images = sensor.get(&format!("{path}/images"))["images"].take();
    assert_eq!(
        column(&images, "status"),
        json!(["failed", "finished", "finished", "finished", "finished"])
    );
    let id = images[1]["image_id"].as_str().unwrap();
    let report = sensor.get(&format!("{path}/image/{id}"))["report"].take();
    assert_eq!(
        [&report["secrets"][0]["path"], &report["secrets"][0]["type"]],
        ["/key", "Github.Secret"]
    );
    let csv =
        sensor.call("GET", &format!("{path}/image/{id}?format=csv&tag=NIST"), &Value::Null).text;
    assert_eq!(
        Vec::from_iter(csv.lines().filter_map(|it| it.split(',').next())),
        ["test_number", "I.4.1", "I.4.8", "I.4.10"]
    );
    let assets = sensor.get("/v1/compliance/asset");
    let secret =
        assets["compliances"].as_array().unwrap().iter().find(|it| it["name"] == "I.4.10").unwrap();
    assert_eq!([&secret["images"], &assets["summary"]["errors"]], [&json!([id]), &json!(5)]);

    // Only what has failed is asked for again.
    let served = registry.blobs_served();
    scan(&sensor);
    eventually("one more request", || registry.blobs_served() == served + 1);
    for method in ["POST", "DELETE"] {
        sensor.call(method, &format!("{path}/scan"), &Value::Null).ok();
    }
    assert_eq!(scan(&sensor)["scanned"], 4, "a start holds after a stop");
    let is_stored = |text: &str| {
        let files = fs::read_dir(sensor.launch.state_dir()).unwrap();
        let mut contents = files.filter_map(|it| fs::read(it.unwrap().path()).ok());
        contents.any(|bytes| String::from_utf8_lossy(&bytes).contains(text))
    };
    assert_eq!([r#""password":"wrong""#, "open-sesame"].map(is_stored), [false, true]);
    sensor.call("DELETE", path, &Value::Null).ok();
    assert!(!is_stored("open-sesame"));
    assert_eq!(sensor.call("GET", &format!("{path}/images"), &Value::Null).status, 404);
    assert_eq!(sensor.get("/v1/compliance/asset")["images"], json!({}));
}
