//! Builds Kubernetes' API server from Debian 12's source package, and unpacks Debian's kubectl.
//!
//! No kubelet is built: its cloud credential providers cannot be left out, and they call a cloud's
//! metadata address by default.

use std::{
    collections::BTreeSet,
    fs,
    path::{Path, PathBuf},
    process::Command,
};

use anyhow::{Context as _, Result, ensure};

use crate::{
    setup,
    shell::{fresh, output, run, workspace},
};

const SUITE: &str = "bookworm";
const VERSION: &str = "1.20.2";
/// Raise this when the steps change, so that a server that is built already is built again.
const RECIPE: u32 = 2;

const SERVER: &str = "k8s.io/kubernetes/cmd/kube-apiserver";
const KUBECTL_PACKAGE: &str = "kubernetes-client";
const REFLECT2_PACKAGE: &str = "golang-github-modern-go-reflect2-dev";
const REFLECT2: &str = "github.com/modern-go/reflect2";
/// The server logs the version in the first, and answers `/version` with that in the second.
const VERSION_PACKAGES: [&str; 2] =
    ["k8s.io/component-base/version", "k8s.io/client-go/pkg/version"];

/// Leaves the cloud providers out.
const TAGS: &str = "-tags=providerless";
/// Debug information costs time to make, and no test reads it.
const NO_DEBUG_INFORMATION: &str = "-gcflags=all=-dwarf=false";
/// The ways to log in to a cloud, which the build tag does not leave out.
const CLOUD_LOGINS: [&str; 3] = ["azure", "gcp", "openstack"];
/// Parts of the names of the Go packages that talk to a cloud or to its metadata address.
const CLOUD_CLIENTS: [&str; 10] = [
    "cloud.google.com/",
    "github.com/Azure/azure-sdk-for-go",
    "github.com/Azure/go-autorest",
    "github.com/GoogleCloudPlatform/",
    "github.com/aws/",
    "github.com/gophercloud/",
    "github.com/vmware/",
    "golang.org/x/oauth2/google",
    "google.golang.org/api/",
    "k8s.io/legacy-cloud-providers/",
];

/// The tests look for `kube-apiserver` and `kubectl` in `target/kubernetes`.
pub fn build() -> Result<()> {
    let home = workspace().join("target/kubernetes");
    let stamp = home.join("stamp");
    let wanted = format!("Kubernetes {VERSION}, recipe {RECIPE}\n");
    let is_complete = ["kube-apiserver", "kubectl"].iter().all(|name| home.join(name).exists());
    if is_complete && fs::read_to_string(&stamp).is_ok_and(|built| built == wanted) {
        return Ok(());
    }
    setup::install(setup::API_SERVER)?;
    let work = fresh(&home)?.join("build");

    let downloads = download(&fresh(&work.join("apt"))?)?;
    fs::copy(downloads.files.join("usr/bin/kubectl"), home.join("kubectl"))?;

    let tree = Tree::unpack(&downloads.source, &work.join("go"))?;
    tree.replace_reflect2(&downloads.files.join("usr/share/gocode/src").join(REFLECT2))?;
    tree.drop_cloud_logins()?;
    tree.generate_openapi()?;
    tree.check_for_cloud_clients()?;
    tree.compile(&home.join("kube-apiserver"))?;

    fs::remove_dir_all(work)?;
    Ok(fs::write(stamp, wanted)?)
}

struct Downloads {
    /// The description of the source package, beside its archives.
    source: PathBuf,
    /// The files of the binary packages, unpacked.
    files: PathBuf,
}

/// apt gets lists of its own, because most machines list no source packages. The binary packages
/// are not installed, because the machine may have another kubectl.
fn download(work: &Path) -> Result<Downloads> {
    let mirror = setup::debian_mirror().context("apt has no Debian source; this needs Debian")?;
    let sources = format!("deb {mirror} {SUITE} main\ndeb-src {mirror} {SUITE} main\n");
    fs::write(work.join("sources.list"), sources)?;
    for directory in ["sources.list.d", "lists/partial", "cache"] {
        fs::create_dir_all(work.join(directory))?;
    }
    let apt = |arguments: &[&str]| {
        let mut apt = Command::new("apt-get");
        for (option, name) in [
            ("Dir::Etc::SourceList", "sources.list"),
            ("Dir::Etc::SourceParts", "sources.list.d"),
            ("Dir::State::Lists", "lists"),
            ("Dir::Cache", "cache"),
        ] {
            apt.arg("-o").arg(format!("{option}={}", work.join(name).display()));
        }
        run(apt.arg("-qq").args(arguments).current_dir(work))
    };
    apt(&["update"])?;
    apt(&["source", "--download-only", "kubernetes"])?;
    apt(&["download", KUBECTL_PACKAGE, REFLECT2_PACKAGE])?;

    let files = work.join("files");
    for package in with_extension(work, "deb")? {
        run(Command::new("dpkg-deb").arg("-x").arg(package).arg(&files))?;
    }
    let source = with_extension(work, "dsc")?.pop().context("apt-get has downloaded no source")?;
    ensure!(
        source.file_name().is_some_and(|name| name.to_string_lossy().contains(VERSION)),
        "{} is not the source of Kubernetes {VERSION}",
        source.display()
    );
    Ok(Downloads { source, files })
}

fn with_extension(directory: &Path, extension: &str) -> Result<Vec<PathBuf>> {
    let mut found = Vec::new();
    for entry in fs::read_dir(directory)? {
        let path = entry?.path();
        if path.extension().is_some_and(|it| it == extension) {
            found.push(path);
        }
    }
    Ok(found)
}

/// Kubernetes' source, with all its dependencies, in a `GOPATH` of its own.
struct Tree {
    go_path: PathBuf,
    root: PathBuf,
}

impl Tree {
    fn unpack(source: &Path, go_path: &Path) -> Result<Self> {
        let root = fresh(&go_path.join("src/k8s.io"))?.join("kubernetes");
        // apt has checked the archives against the signed lists.
        run(Command::new("dpkg-source")
            .args(["-q", "--no-check", "--no-copy", "--extract"])
            .arg(source)
            .arg(&root))?;
        Ok(Self { go_path: go_path.to_owned(), root })
    }

    /// A command that uses Debian's Go on this tree, without modules and so without the network.
    fn command(&self, program: impl AsRef<Path>) -> Command {
        let mut command = Command::new(program.as_ref());
        command
            .current_dir(&self.root)
            .env("GOPATH", &self.go_path)
            .env("GOCACHE", self.go_path.join("cache"))
            // The compiler is faster when it collects its garbage less often.
            .env("GOGC", "400")
            .envs([("GO111MODULE", "off"), ("CGO_ENABLED", "0")])
            .envs([("GOROOT", "/usr/lib/go"), ("GOENV", "off"), ("GOFLAGS", "")]);
        command
    }

    fn go(&self, verb: &str) -> Command {
        let mut go = self.command("/usr/lib/go/bin/go");
        go.args([verb, TAGS, NO_DEBUG_INFORMATION]);
        go
    }

    /// The tree's own copy is too old for this Go, and crashes the server at its first custom resource.
    fn replace_reflect2(&self, newer: &Path) -> Result<()> {
        let vendored = self.root.join("vendor").join(REFLECT2);
        fs::remove_dir_all(&vendored)?;
        Ok(fs::rename(newer, vendored)?)
    }

    fn drop_cloud_logins(&self) -> Result<()> {
        let file = self.root.join("vendor/k8s.io/client-go/plugin/pkg/client/auth/plugins.go");
        Ok(fs::write(&file, without_cloud_logins(&fs::read_to_string(&file)?))?)
    }

    /// The source package lacks the generated description of the API, which the server imports.
    fn generate_openapi(&self) -> Result<()> {
        let generator = self.go_path.join("openapi-gen");
        run(self
            .go("build")
            .arg("-o")
            .arg(&generator)
            .arg("./vendor/k8s.io/kube-openapi/cmd/openapi-gen"))?;
        let mut grep = self.command("grep");
        grep.args(["-rlF", "--include=*.go", "+k8s:openapi-gen=", "cmd", "pkg", "staging"]);
        let files = output(&mut grep).context("no Go file asks for an OpenAPI description")?;
        let packages: BTreeSet<_> = files.lines().filter_map(described_package).collect();
        run(self
            .command(&generator)
            .args(["--input-dirs", &Vec::from_iter(packages).join(",")])
            .arg("--output-base")
            .arg(self.go_path.join("src"))
            .args(["--output-package", "k8s.io/kubernetes/pkg/generated/openapi"])
            .args(["--output-file-base", "zz_generated.openapi"])
            .args(["--go-header-file", "hack/boilerplate/boilerplate.generatego.txt"])
            // The report lists where Kubernetes departs from its own naming rules.
            .args(["--report-filename", "/dev/null"]))
    }

    fn check_for_cloud_clients(&self) -> Result<()> {
        let packages = output(self.go("list").args(["-deps", SERVER]))
            .context("`go list -deps` cannot list the server's packages")?;
        let found = cloud_clients(&packages);
        ensure!(found.is_empty(), "the server would contain cloud clients: {}", found.join(" "));
        Ok(())
    }

    fn compile(&self, server: &Path) -> Result<()> {
        let (major, rest) = VERSION.split_once('.').context("a version has dots")?;
        let (minor, _) = rest.split_once('.').context("a version has two dots")?;
        let mut flags = "-ldflags=-s -w".to_owned();
        for package in VERSION_PACKAGES {
            let package = format!("k8s.io/kubernetes/vendor/{package}");
            flags += &format!(" -X {package}.gitVersion=v{VERSION}");
            flags += &format!(" -X {package}.gitMajor={major} -X {package}.gitMinor={minor}");
        }
        run(self.go("build").args([&flags, "-o"]).arg(server).arg(SERVER))
    }
}

fn without_cloud_logins(source: &str) -> String {
    let is_cloud =
        |line: &str| CLOUD_LOGINS.iter().any(|name| line.contains(&format!("/auth/{name}\"")));
    source.split_inclusive('\n').filter(|line| !is_cloud(line)).collect()
}

/// The import path of a file's package, unless the file is only an example.
fn described_package(file: &str) -> Option<String> {
    if file.contains("/code-generator/") || file.contains("/sample-apiserver/") {
        return None;
    }
    let (directory, _) = file.rsplit_once('/')?;
    Some(format!("k8s.io/kubernetes/{}", directory.replace("staging/src/", "vendor/")))
}

fn cloud_clients(packages: &str) -> Vec<&str> {
    let is_cloud = |package: &&str| CLOUD_CLIENTS.iter().any(|name| package.contains(name));
    packages.lines().filter(is_cloud).collect()
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn only_the_cloud_logins_are_dropped() {
        let source = "import (\n\t_ \"client/auth/gcp\"\n\t_ \"client/auth/oidc\"\n)\n";
        assert_eq!(without_cloud_logins(source), "import (\n\t_ \"client/auth/oidc\"\n)\n");
    }

    #[test]
    fn a_cloud_client_is_found_among_the_vendored_packages() {
        let metadata = "k8s.io/kubernetes/vendor/cloud.google.com/go/compute/metadata";
        let packages = format!("net/http\n{metadata}\nvendor/google.golang.org/grpc\n");
        assert_eq!(cloud_clients(&packages), [metadata]);
    }

    #[test]
    fn staged_packages_are_named_as_the_server_imports_them() {
        for (file, package) in [
            ("pkg/apis/abac/v0/doc.go", Some("k8s.io/kubernetes/pkg/apis/abac/v0")),
            (
                "staging/src/k8s.io/api/core/v1/doc.go",
                Some("k8s.io/kubernetes/vendor/k8s.io/api/core/v1"),
            ),
            ("staging/src/k8s.io/sample-apiserver/pkg/apis/wardle/v1beta1/doc.go", None),
        ] {
            assert_eq!(described_package(file).as_deref(), package);
        }
    }
}
