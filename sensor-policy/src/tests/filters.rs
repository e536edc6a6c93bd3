use std::path::Path;

use proptest::prelude::*;

use crate::filter::Filter;

/// A filter, what it matches, what it matches only when recursive, and what it never matches.
type Row =
    (&'static str, &'static [&'static str], &'static [&'static str], &'static [&'static str]);

#[rustfmt::skip]
const TABLE: &[Row] = &[
    ("/var/lib/dpkg/status", &["/var/lib/dpkg/status"], &[], &["/var/lib/dpkg/status-old"]),
    ("/var/lib/rpm/Packages", &["/var/lib/rpm/Packages"], &[], &["/var/lib/rpm/Packages.db"]),
    ("/lib/apk/db/installed", &["/lib/apk/db/installed"], &[], &["/lib/apk/db/lock"]),
    ("/etc/hosts", &["/etc/hosts"], &[], &["/etc/hosts.allow"]),
    ("/etc/passwd", &["/etc/passwd"], &[], &["/etc/passwd-", "/etc/PASSWD"]),
    ("/etc/resolv.conf", &["/etc/resolv.conf"], &[], &["/etc/resolvXconf"]),
    ("/lib/ld-linux.*", &["/lib/ld-linux.so.2"], &[], &["/lib/ld-linux-x86-64.so.2"]),
    ("/lib/libc.*", &["/lib/libc.so.6"], &["/lib/x86_64-linux-gnu/libc.so.6"], &["/lib/libc-2.31.so", "/lib/libcap.so"]),
    ("/lib/libpthread*", &["/lib/libpthread", "/lib/libpthread-2.31.so"], &[], &["/lib/xlibpthread"]),
    ("/lib64/ld-linux*", &["/lib64/ld-linux-x86-64.so.2"], &[], &["/lib/ld-linux.so.2"]),
    ("/lib64/libc.*", &["/lib64/libc.so.6"], &[], &["/lib64/libcrypt.so"]),
    ("/lib64/libpthread*", &["/lib64/libpthread.so.0"], &[], &["/lib64/libm.so"]),
    ("/bin/*", &["/bin/ls", "/bin/.x"], &["/bin/a/b"], &["/bin2/ls", "/bin"]),
    ("/sbin/*", &["/sbin/init"], &[], &["/usr/sbin/init"]),
    ("/usr/bin/*", &["/usr/bin/env"], &[], &["/usr/bin2/env"]),
    ("/usr/sbin/*", &["/usr/sbin/nginx"], &[], &["/usr/bin/nginx"]),
    ("/usr/local/bin/*", &["/usr/local/bin/app"], &[], &["/usr/local/app"]),
    ("/usr/local/sbin/*", &["/usr/local/sbin/x"], &[], &["/usr/local/bin/x"]),
    ("/home/*/.ssh/*", &["/home/a/.ssh/id_rsa", "/home/a/b/.ssh/k"], &["/home/a/.ssh/d/k"], &["/root/.ssh/id_rsa", "/home/.ssh/k"]),
    ("/*/*", &["/etc/passwd", "/a/b/c"], &[], &["/top"]),
    ("/home/opt/*.php", &["/home/opt/a.php"], &["/home/opt/d/a.php"], &["/home/opt/a.php5", "/home/opt/aphp"]),
    ("/home/opt/lib*.a", &["/home/opt/libz.a", "/home/opt/lib.a"], &["/home/opt/x/libz.a"], &["/home/opt/zlib.a", "/home/opt/lib/z.a"]),
    ("/test", &["/test", "/test/file"], &["/test/d/file"], &["/test2", "/test2/file"]),
    ("/test/../ab/*", &["/ab/x"], &[], &["/test/ab/x"]),
    ("/test/./ab/*", &["/test/ab/x"], &[], &["/ab/x"]),
    ("/lib/", &["/lib/x"], &["/lib/d/x"], &["/lib64/x", "/lib"]),
    ("/*", &["/top"], &["/etc/passwd"], &["/"]),
    ("//etc///**.conf", &["/etc/a.conf"], &["/etc/d/a.conf"], &["/etc/a.confs"]),
    ("/home/*/.netrc", &["/home/a/.netrc"], &[], &["/home/.netrc", "/home/a/.netrc2"]),
    ("/data/**", &["/data/key", "/data/sub/key"], &[], &["/data", "/data2/key"]),
    ("/data/**/", &["/data/key", "/data/a/b/key"], &[], &["/data"]),
    ("/conf/**/*.conf", &["/conf/top.conf", "/conf/a/b/c.conf"], &[], &["/conf/a/b", "/top.conf"]),
    ("/**/.env", &["/.env", "/a/b/.env"], &[], &["/a/x.env"]),
    ("/a/**/b/*", &["/a/b/f", "/a/x/y/b/f"], &["/a/b/d/f"], &["/a/xb/f"]),
    ("/etc/*.{pem,key}", &["/etc/a.pem", "/etc/a.key"], &["/etc/d/a.key"], &["/etc/a.crt", "/etc/a.{pem,key}"]),
    ("/{root, home/*}/.npmrc", &["/root/.npmrc", "/home/a/.npmrc"], &[], &["/home/.npmrc"]),
    ("/a{,.{bak,old}}", &["/a", "/a.bak", "/a.old"], &[], &["/a."]),
    ("/{a/**,b/}", &["/a/f", "/a/d/f", "/b/f"], &["/b/d/f"], &["/b"]),
    ("/c/**/{key,*.pem}", &["/c/key", "/c/d/key", "/c/d/a.pem"], &[], &["/c/d/monkey"]),
    (r"/app/\[id\].js", &["/app/[id].js"], &[], &["/app/i.js", r"/app/\[id\].js"]),
    (r"/a/\{b,c\}/\$X\?\\", &[r"/a/{b,c}/$X?\"], &[], &["/a/b/$X?"]),
    // No other tool's pattern is evident in these.
    ("/a/(b)", &["/a/(b)"], &[], &["/a/b"]),
    ("/usr/bin/[", &["/usr/bin/["], &[], &[]),
    ("/a/Outer$Inner.class", &["/a/Outer$Inner.class"], &[], &[]),
    ("/a/b, c d", &["/a/b, c d"], &[], &[]),
    ("/a/b..c", &["/a/b..c"], &[], &["/a/bxxc"]),
    ("/data/..data/*", &["/data/..data/token"], &[], &["/data/token"]),
    ("/usr/lib/libstdc++*", &["/usr/lib/libstdc++.so.6"], &[], &["/usr/lib/libstdc.so"]),
];

#[test]
fn each_filter_matches_its_files_and_no_others() {
    for (text, always, recursively, never) in TABLE {
        let filter = Filter::parse(text).unwrap();
        for (paths, expected) in
            [(always, [true, true]), (recursively, [false, true]), (never, [false, false])]
        {
            for path in *paths {
                let found = [filter.is_deep(), true]
                    .map(|recursive| filter.matches(Path::new(path), recursive));
                assert_eq!(found, expected, "{text} on {path}");
            }
        }
    }
}

#[test]
fn a_refused_filter_says_why() {
    for (text, cause) in [
        ("", "empty"),
        ("/", "write `/*`"),
        ("/a/..", "write `/*`"),
        (".", "not an absolute path"),
        ("passwd", "not an absolute path"),
        ("etc/passwd", "not an absolute path"),
        ("*", "not an absolute path"),
        ("/a\0b", "NUL"),
        ("/etc/?.conf", r"write `*`, or `\?`"),
        ("/app/[id].js", r"`\[…\]` for the brackets"),
        ("/home/$USER/.ssh/", "variables are not expanded"),
        ("/home/${USER}/.ssh/", "variables are not expanded"),
        ("/home/u_$user", "variables are not expanded"),
        ("/home/%USERNAME%/", "variables are not expanded"),
        ("/home/<user>/", "placeholder"),
        ("/~/.ssh/", "home directory"),
        ("/etc/(a|b)", "no choice here"),
        (r"/etc/.*\.conf", "no regular expression"),
        ("/etc/.+", "regular expression"),
        ("/etc/!(a)", "extended glob"),
        ("/etc/a, /etc/b", "a second path"),
        ("/home/{{ user }}/", "no comma"),
        ("/log{1..3}", "no comma"),
        ("/a{b,c", "no `}`"),
        ("/a}", "no `{`"),
        ("/{a,..}", "write `/*`"),
        (&"/{a,b}".repeat(500), "more than 64 paths"),
        (&"/**/a".repeat(500), "more than 64 paths"),
        (&format!("/{{a,b,c}}{}", "/x".repeat(2000)), "more than 8192 bytes"),
        (&format!("/{}", "{".repeat(4000)), "more than 64 paths"),
        (&"/a".repeat(3000), "longer than 4096"),
    ] {
        let error = Filter::parse(text).unwrap_err();
        assert!(error.contains(cause), "{text:?}: {error}");
    }
}

#[test]
fn only_spelt_out_directories_are_passed_through() {
    let filter = Filter::parse("/home/*/.ssh/*").unwrap();
    let passed = ["/home", "/home/a", "/home/a/.ssh", "/home/a/b", "/home/a/.ssh/d", "/etc"]
        .map(|path| filter.patterns()[0].passes_through(Path::new(path)));
    assert_eq!(passed, [true, true, true, false, false, false]);
}

/// The grammar again, as one regular expression. The only braces are `{a,b*}`.
fn oracle(filter: &str, recursive: bool) -> String {
    if let Some((before, after)) = filter.split_once("{a,b*}") {
        return ["a", "b*"].map(|it| oracle(&format!("{before}{it}{after}"), recursive)).join("|");
    }
    let translate = |part: &str, star: &str| {
        let name = |name: &str| {
            if name == "**" {
                "(/[^/]+)*".to_owned()
            } else {
                format!("/{}", name.replace('*', star))
            }
        };
        String::from_iter(part.split('/').skip(1).map(name))
    };
    let depths = if recursive { "(/[^/]+)*" } else { "" };
    match filter.rsplit_once('/').unwrap() {
        (_, "**") => format!("^{}/[^/]+$", translate(filter, ".*")),
        (directory, name) if name.is_empty() || name.contains('*') => {
            let name = if name.is_empty() { "*" } else { name }.replace('*', "[^/]*");
            format!("^{}{depths}/{name}$", translate(directory, ".*"))
        }
        _ => format!("^{}({depths}/[^/]+)?$", translate(filter, ".*")),
    }
}

const FILTER: &str = r"(/([ab*]{1,3}|\*\*|\{a,b\*\})){1,3}/?";
const PATH: &str = "(/[ab]{1,2}){1,4}";

proptest! {
    #![proptest_config(testbed::seeded())]

    #[test]
    fn matching_agrees_with_a_regular_expression(
        text in FILTER, paths in prop::collection::vec(PATH, 20), recursive: bool,
    ) {
        let filter = Filter::parse(&text).unwrap();
        let oracle = regex::Regex::new(&oracle(&text, recursive)).unwrap();
        let recursive = recursive || filter.is_deep();
        for path in paths {
            prop_assert_eq!(filter.matches(Path::new(&path), recursive), oracle.is_match(&path), "{}", path);
        }
    }

    /// The walk enters only what `may_reach` names, and gates only what `may_contain` names.
    #[test]
    fn no_matching_file_is_out_of_reach(
        text in FILTER, paths in prop::collection::vec(PATH, 20), recursive: bool,
    ) {
        let filter = Filter::parse(&text).unwrap();
        for pattern in filter.patterns() {
            for path in paths.iter().map(Path::new).filter(|path| pattern.matches(path, recursive)) {
                prop_assert!(path.starts_with(pattern.anchor()));
                prop_assert!(pattern.may_contain(path.parent().unwrap(), recursive), "{:?}", path);
                prop_assert!(path.ancestors().skip(1).all(|up| pattern.may_reach(up, recursive)), "{:?}", path);
            }
        }
    }

    #[test]
    fn any_name_can_be_escaped(name in r"[a\\{}\[\]()<>?$|^%~+,!@. ]{0,8}b") {
        let path = format!("/{name}/{name}");
        let filter = Filter::parse(&Filter::escape(&path)).unwrap();
        prop_assert!(filter.matches(Path::new(&path), false) && filter.patterns().len() == 1);
        prop_assert_eq!(filter.key(), path);
    }

    #[test]
    fn an_accepted_filter_reads_back_as_itself(text in "/[a/.* \\PC]{0,12}") {
        if let Ok(filter) = Filter::parse(&text) {
            prop_assert_eq!(Filter::parse(filter.as_str()), Ok(filter));
        }
    }
}

#[test]
fn a_filter_that_can_never_be_guarded_says_why() {
    let long = format!("/data/{}", "x".repeat(256));
    for (written, cause) in [
        ("/proc/kcore", "under /proc"),
        ("/proc/*/environ", "under /proc"),
        ("/etc/../sys/", "under /sys"),
        ("/dev/pts/*", "under /dev/pts"),
        ("/dev/mem", "a device"),
        ("/dev/mapper/*", "a device"),
        ("/var/run/docker.sock", "a socket"),
        (&long, "255 bytes"),
    ] {
        let warning = Filter::parse(written).unwrap().why_never_guarded();
        assert!(warning.as_ref().is_some_and(|it| it.contains(cause)), "{written}: {warning:?}");
    }
    for written in
        ["/process/", "/host/proc.txt", "/dev/", "/dev/shm/*", "/dev/termination-log", "/*"]
    {
        assert_eq!(Filter::parse(written).unwrap().why_never_guarded(), None, "{written}");
    }
}

#[test]
fn braces_cannot_make_a_small_policy_large() {
    let rules =
        Vec::from_iter((0..300).map(|at| {
            format!("{{filter: '/{at}{}', behavior: block_access}}", "/{a,b}".repeat(6))
        }));
    let text = |count: usize| {
        format!(
            "{{version: 1, groups: [{{name: containers, rules: [{}]}}]}}",
            rules[..count].join(",")
        )
    };
    assert!(super::try_parse(text(260)).is_ok());
    let errors = super::try_parse(text(300)).unwrap_err();
    assert!(errors.0.len() == 1 && errors.to_string().contains("may add 16384 paths"), "{errors}");
}
