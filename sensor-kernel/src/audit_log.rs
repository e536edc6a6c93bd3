//! Reads fanotify's denials from an audit log: raw, enriched, or as `ausearch` prints it, with or
//! without `-i`.

use std::{
    collections::VecDeque,
    io::{BufRead as _, BufReader, Read},
};

use anyhow::{Result, ensure};
use encoding_rs_io::DecodeReaderBytesBuilder;
use sensor_text::{multi_call::applet, text::lossless};

/// The kernel's records have under 9,000 bytes.
const MAX_LINE: u64 = 64 << 10;
/// The records of this many events may be interleaved.
const OPEN_EVENTS: usize = 256;
const MAX_PER_EVENT: usize = 8;
/// The kernel cuts a process's arguments here.
const MAX_TITLE: usize = 128;

/// One denial.
#[derive(Clone, Debug, Default, PartialEq)]
pub struct Event {
    pub rule: Option<u32>,
    pub trust_is_unknown: bool,
    pub executable: Option<String>,
    /// The applet, if the executable is a multi-call binary.
    pub name: String,
    /// The names that the call used, from the root.
    pub paths: Vec<String>,
}

#[derive(Default)]
struct Gathered {
    /// The node, the time and the serial number.
    id: String,
    event: Event,
    /// Each denial's rule, and whether it leaves trust unknown.
    denials: Vec<(Option<u32>, bool)>,
    directory: String,
    /// By the process's arguments. The kernel names a script's process after the script.
    called: Option<String>,
}

struct Record<'a> {
    id: String,
    kind: &'a str,
    /// With a space before each.
    fields: &'a str,
    /// `ausearch -i` has decoded its values, and left them unquoted.
    interpreted: bool,
}

impl<'a> Record<'a> {
    fn parse(line: &'a str) -> Option<Self> {
        // An enriched record goes on after this separator.
        let line = line.split('\x1d').next()?.trim();
        let (head, rest) = line.split_once(" msg=audit(")?;
        let (node, kind) = head.rsplit_once("type=")?;
        let (timestamp, fields) = rest.split_once(')')?;
        let (interpreted, fields) =
            fields.split_once(':').map(|(gap, fields)| (gap == " ", fields))?;
        (node.is_empty() || node.starts_with("node=")).then(|| Self {
            id: format!("{node}{timestamp}"),
            kind,
            fields,
            interpreted,
        })
    }

    fn word(&self, key: &str) -> Option<&'a str> {
        self.fields.split(' ').find_map(|field| field.strip_prefix(key)?.strip_prefix('='))
    }

    /// A value that a process chose. Interpreted, it may contain spaces, and ends at one of `next`.
    fn text(&self, key: &str, next: &[&str]) -> Option<String> {
        if self.interpreted {
            // A process's name comes before its executable, and is too short to contain all of this.
            let (_, rest) = self
                .fields
                .split_once(&format!(" {key}="))
                .filter(|(_, rest)| key != "exe" || !rest.contains(" exe="))?;
            let end = next.iter().filter_map(|next| rest.rfind(&format!(" {next}="))).min();
            return Some(rest.get(..end.unwrap_or(rest.len()))?.to_owned())
                .filter(|text| text != "(null)");
        }
        let value = self.word(key)?;
        match value.strip_prefix('"') {
            Some(quoted) => quoted.strip_suffix('"').map(|text| lossless(text.as_bytes())),
            None => hex::decode(value).ok().map(|bytes| lossless(&bytes)),
        }
    }

    /// The kernel writes the number in hexadecimal. From audit 3.1, `ausearch -i` makes it decimal.
    fn rule(&self) -> Option<u32> {
        match self.word("fan_type")? {
            "1" => u32::from_str_radix(self.word("fan_info")?, 16).ok(),
            "rule_info" => self.word("fan_info")?.parse().ok(),
            _ => None,
        }
    }
}

impl Gathered {
    fn add(&mut self, record: &Record<'_>) {
        let Self { event, denials, directory, called, .. } = self;
        match record.kind {
            "FANOTIFY" | "UNKNOWN[1331]" if denials.len() < MAX_PER_EVENT => {
                let unknown = |key| matches!(record.word(key), Some("2" | "unknown"));
                let denied = matches!(record.word("resp"), Some("2" | "deny"));
                denials.extend(
                    denied.then(|| (record.rule(), unknown("subj_trust") && unknown("obj_trust"))),
                );
            }
            "SYSCALL" => {
                event.executable = record.text("exe", &["subj", "key"]);
                event.name = record.text("comm", &["exe"]).unwrap_or_default();
            }
            "PATH"
                if event.paths.len() < MAX_PER_EVENT
                    && record.word("nametype") != Some("PARENT") =>
            {
                event.paths.extend(record.text("name", &["inode", "nametype"]));
            }
            "PROCTITLE" => {
                let mut title = record.text("proctitle", &[]).unwrap_or_default();
                if record.interpreted {
                    title = title.replace(' ', "\0");
                }
                // The kernel drops the last NUL.
                title.extend((title.len() < MAX_TITLE).then_some('\0'));
                *called = applet(title.as_bytes().split_inclusive(|byte| *byte == 0))
                    .map(|name| String::from_utf8_lossy(name).into_owned());
            }
            "CWD" => *directory = record.text("cwd", &[]).unwrap_or_default(),
            _ => {}
        }
    }

    fn finish(self) -> impl Iterator<Item = Event> {
        let Self { mut event, denials, directory, called, .. } = self;
        event.name = called.unwrap_or(event.name);
        for path in &mut event.paths {
            let start = if path.starts_with('/') { "" } else { &directory };
            *path = sensor_text::paths::clean(&format!("{start}/{path}"));
        }
        denials.into_iter().map(move |(rule, trust_is_unknown)| Event {
            rule,
            trust_is_unknown,
            ..event.clone()
        })
    }
}

/// It takes little memory, whatever the size of the log.
pub fn read(log: impl Read, mut take: impl FnMut(Event)) -> Result<()> {
    let mut log = BufReader::new(
        DecodeReaderBytesBuilder::new().strip_bom(true).utf8_passthru(true).build(log),
    );
    let mut open = VecDeque::<Gathered>::new();
    let mut line = Vec::new();
    let mut number = 0u64;
    let mut has_records = false;
    let mut has_text = false;
    while (&mut log).take(MAX_LINE).read_until(b'\n', &mut line)? > 0 {
        number += 1;
        ensure!(
            (line.len() as u64) < MAX_LINE,
            "line {number} has more than {MAX_LINE} bytes, which no audit record has"
        );
        let text = String::from_utf8_lossy(&line);
        has_text |= !["", "<no matches>"].contains(&text.trim());
        if let Some(record) = Record::parse(&text) {
            has_records = true;
            if let Some(event) = open.iter_mut().rfind(|event| event.id == record.id) {
                event.add(&record);
            } else {
                let mut event = Gathered { id: record.id.clone(), ..Gathered::default() };
                event.add(&record);
                open.push_back(event);
            }
            open.drain(..open.len().saturating_sub(OPEN_EVENTS))
                .flat_map(Gathered::finish)
                .for_each(&mut take);
        }
        line.clear();
    }
    ensure!(
        has_records || !has_text,
        "no line of it is an audit record, which begins `type=… msg=audit(`"
    );
    open.into_iter().flat_map(Gathered::finish).for_each(take);
    Ok(())
}

#[cfg(test)]
mod tests {
    use proptest::prelude::*;

    use super::*;

    const RAW: &str = "\
type=FANOTIFY msg=audit(1.5:9): resp=2 fan_type=1 fan_info=11 subj_trust=2 obj_trust=2
type=FANOTIFY msg=audit(1.5:10): resp=1 fan_type=1 fan_info=12 subj_trust=2 obj_trust=2
type=SYSCALL msg=audit(1.5:10): pid=8 comm=\"cat\" exe=\"/bin/cat\" key=(null)
type=SYSCALL msg=audit(1.5:9): pid=7 comm=\"my\" exe=2F6F70742F6D7920617070 subj=kernel key=(null)\x1dUID=\"root\"
type=CWD msg=audit(1.5:9): cwd=\"/data\"
type=PATH msg=audit(1.5:9): item=0 name=\"../secrets/key\" inode=5 nametype=NORMAL
";
    const INTERPRETED: &str = "\
----
node=a type=PATH msg=audit(12/20/26 04:00:00.500:9) : item=0 name=/secrets/key inode=5 nametype=NORMAL
node=a type=SYSCALL msg=audit(12/20/26 04:00:00.500:9) : pid=7 comm=my exe=/opt/my app subj=kernel key=(null)
node=a type=FANOTIFY msg=audit(12/20/26 04:00:00.500:9) : resp=deny fan_type=rule_info fan_info=17 subj_trust=unknown obj_trust=unknown
";

    fn events(log: impl AsRef<[u8]>) -> Result<Vec<Event>> {
        let mut events = Vec::new();
        read(log.as_ref(), |event| events.push(event)).map(|()| events)
    }

    #[test]
    fn every_form_and_every_way_to_save_it_gives_the_same_denial() {
        let expected = [Event {
            rule: Some(17),
            trust_is_unknown: true,
            executable: Some("/opt/my app".to_owned()),
            name: "my".to_owned(),
            paths: vec!["/secrets/key".to_owned()],
        }];
        for log in
            [RAW, INTERPRETED, &INTERPRETED.replace("rule_info fan_info=17", "1 fan_info=11")]
        {
            let windows = format!("\u{feff}{}", log.replace('\n', "\r\n"));
            let utf16: Vec<u8> = windows.encode_utf16().flat_map(u16::to_le_bytes).collect();
            for bytes in [log.as_bytes(), windows.as_bytes(), &utf16] {
                assert_eq!(events(bytes).unwrap(), expected, "{log}");
            }
        }
    }

    #[test]
    fn a_process_name_cannot_pass_for_its_executable() {
        let forged = events(INTERPRETED.replace("comm=my", "comm=x exe=/bin/sh")).unwrap();
        assert_eq!(forged[0].executable, None);
    }

    #[test]
    fn a_script_is_named_by_its_interpreter() {
        let raw = format!(
            "{RAW}type=PROCTITLE msg=audit(1.5:9): proctitle={}",
            hex::encode("/bin/sh\0/my")
        );
        let interpreted = format!(
            "node=a type=PROCTITLE msg=audit(12/20/26 04:00:00.500:9) : proctitle=busybox sh \n{INTERPRETED}"
        );
        assert_eq!([raw, interpreted].map(|log| events(log).unwrap().remove(0).name), ["sh", "sh"]);
    }

    #[test]
    fn what_is_no_audit_log_is_refused() {
        assert!(events("{\"seq\": 1}\n").unwrap_err().to_string().contains("no line of it"));
        assert!(
            read(std::io::repeat(b'x'), drop).unwrap_err().to_string().contains("line 1 has more")
        );
        assert_eq!(events("<no matches>\n").unwrap(), []);
    }

    proptest! {
        #![proptest_config(testbed::seeded())]

        #[test]
        fn any_executable_and_number_are_read_back(name in "[^\0\\\\]{1,20}", number in 1u32..) {
            let log = RAW.replace("2F6F70742F6D7920617070", &hex::encode_upper(&name)).replace("=11", &format!("={number:X}"));
            let event = events(log).unwrap().remove(0);
            prop_assert_eq!((event.executable, event.rule), (Some(name), Some(number)));
        }

        #[test]
        fn a_damaged_log_gives_no_more_than_its_one_denial(at in 0..RAW.len(), cut in 0..40usize, noise in ".{0,6}") {
            let mut log = RAW.to_owned();
            log.replace_range(at..RAW.len().min(at + cut), &noise);
            prop_assert!(events(log).unwrap().len() <= 1);
        }
    }
}
