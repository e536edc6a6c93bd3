//! Finds secrets in text.

use regex::bytes::{Regex, RegexBuilder};

/// Loose rules are tried only on text this short, such as configuration and variables.
const LOOSE_LIMIT: usize = 16 << 10;
const REVEALED_CHARACTERS: usize = 4;

/// A name, and an expression whose first group is the secret.
const RULES: &[(&str, &str)] = &[
    (
        "Private.Key",
        r"-----BEGIN [A-Z ]*PRIVATE KEY(?: BLOCK)?-----(?:\s|\\n|[A-Za-z-]+: [^\n]*)*([A-Za-z0-9+/]{40,})",
    ),
    ("Private.Key", r"(?s)PuTTY-User-Key-File-\d.*?Private-Lines: \d+\s+([A-Za-z0-9+/]{20,})"),
    ("XML.Signature.Private.Key", r"(?s)<RSAKeyValue>.*?<D>([A-Za-z0-9+/=]{20,})</D>"),
    ("AWS.Manager.ID", r"\b((?:AKIA|ASIA|AGPA|AIDA|AROA)[A-Z0-9]{16})\b"),
    ("AWS.MWS.Key", r"(amzn\.mws\.[0-9a-f]{8}-[0-9a-f-]{27})"),
    ("Facebook.Access.Token", r"\b(EAACEdEose0cBA[0-9A-Za-z]{20,})"),
    ("Github.Secret", r"\b(gh[pousr]_[0-9A-Za-z]{36,}|github_pat_\w{60,})"),
    ("GitLab.Token", r"\b(glpat-[\w-]{20,})"),
    ("Square.Token", r"\b(sq0(?:atp|csp)-[\w-]{22,})"),
    ("Stripe.Access.Key", r"\b([sr]k_live_[0-9A-Za-z]{20,})"),
    ("Slack.Token", r"\b(xox[abprs]-[0-9]{6,}-[0-9A-Za-z-]{10,})"),
    ("Slack.Webhook", r"hooks\.slack\.com/services/T\w+/B\w+/(\w{20,})"),
    ("Google.API.Key", r"\b(AIza[\w-]{35})"),
    ("SendGrid.API.Key", r"\b(SG\.[\w-]{22}\.[\w-]{43})"),
    ("Twilio.API.Key", r"\b(SK[0-9a-f]{32})\b"),
    ("MailChimp.API.Key", r"\b([0-9a-f]{32}-us[0-9]{1,2})\b"),
    ("Mailgun.API.Key", r"\b(key-[0-9a-f]{32})\b"),
];
/// Rules that go by the name of a value, which then has to look random.
const LOOSE_RULES: &[(&str, &str)] = &[
    (
        "Credential",
        r#"(?i)(?:passw(?:or)?d|secret|token|api[_-]?key|access[_-]?key)[\w.-]{0,20}["']?[ \t]*[:=][ \t]*["']?([\w+/=!@#%^&*~-]{16,120})(?:["'\s,;]|$)"#,
    ),
    (
        "Vendor.Key",
        r#"(?i)(?:facebook|twitter|linkedin|heroku|github)[\w.-]{0,20}["']?[ \t]*[:=][ \t]*["']?([0-9a-z-]{16,50})(?:["'\s,;]|$)"#,
    ),
    ("Password.in.URL", r"://[^\s/:@]{1,40}:([^\s/@$]{12,120})@"),
];

#[derive(Clone, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub struct Secret {
    pub rule: &'static str,
    pub line: usize,
    /// Its first four characters, and nothing of its length.
    pub evidence: String,
}

pub struct Finder(Vec<(&'static str, Regex, bool)>);

/// Bits for each byte.
fn entropy(text: &[u8]) -> f64 {
    let mut counts = [0u32; 256];
    text.iter().for_each(|byte| counts[usize::from(*byte)] += 1);
    let shares = counts
        .iter()
        .filter(|count| **count > 0)
        .map(|count| f64::from(*count) / text.len() as f64);
    shares.map(|share| -share * share.log2()).sum()
}

fn looks_random(value: &[u8]) -> bool {
    let is_path = value.starts_with(b"/") && !value.iter().any(u8::is_ascii_uppercase);
    entropy(value) >= 3.4
        && value.iter().any(u8::is_ascii_digit)
        && value.iter().any(u8::is_ascii_alphabetic)
        && !is_path
}

impl Finder {
    pub fn new() -> Self {
        let compile = |pattern| {
            RegexBuilder::new(pattern).unicode(false).build().expect("a valid expression")
        };
        let rules = RULES
            .iter()
            .map(|rule| (rule, false))
            .chain(LOOSE_RULES.iter().map(|rule| (rule, true)));
        Self(rules.map(|((name, pattern), loose)| (*name, compile(pattern), loose)).collect())
    }

    /// The first secret of each line. Overlapping matches would each reveal four more characters.
    pub fn find(&self, text: &[u8]) -> Vec<Secret> {
        let mut secrets: Vec<Secret> = Vec::new();
        for (rule, pattern, loose) in
            self.0.iter().filter(|(_, _, loose)| !loose || text.len() <= LOOSE_LIMIT)
        {
            let is_real = |value: &[u8]| {
                !value.to_ascii_lowercase().windows(7).any(|word| word == b"example")
                    && (!loose || looks_random(value))
            };
            let matches = pattern.captures_iter(text).filter_map(|groups| groups.get(1));
            for secret in matches.filter(|secret| is_real(secret.as_bytes())).take(20) {
                let value = secret.as_bytes();
                let line = 1 + text[..secret.start()].iter().filter(|byte| **byte == b'\n').count();
                if secrets.iter().all(|known| known.line != line) {
                    secrets.push(Secret {
                        rule,
                        line,
                        evidence: format!(
                            "{}***",
                            String::from_utf8_lossy(&value[..REVEALED_CHARACTERS])
                        ),
                    });
                }
            }
        }
        secrets
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    /// The values are made here, so that no scanner finds one in this file.
    #[test]
    fn each_rule_finds_its_secret_and_reveals_four_characters() {
        let random = |alphabet: &str, len: usize| {
            alphabet.chars().cycle().step_by(7).take(len).collect::<String>()
        };
        let mixed = |len| random("aB3dE5gH7jK9mN1pQ2sT4vW6yZ", len);
        let hex = |len| random("0123456789abcdef", len);
        let finder = Finder::new();
        let cases = [
            ("Private.Key", format!("-----BEGIN RSA {}-----\n", "PRIVATE KEY"), mixed(64), ""),
            (
                "Private.Key",
                "PuTTY-User-Key-File-3: x\nPrivate-Lines: 1\n".to_owned(),
                mixed(40),
                "",
            ),
            ("XML.Signature.Private.Key", "<RSAKeyValue><D>".to_owned(), mixed(40), "</D>"),
            ("AWS.Manager.ID", String::new(), format!("AKIA{}", mixed(16).to_uppercase()), ""),
            ("AWS.MWS.Key", String::new(), format!("amzn.mws.{}-{}", hex(8), hex(27)), ""),
            ("Facebook.Access.Token", String::new(), format!("EAACEdEose0cBA{}", mixed(20)), ""),
            ("Github.Secret", "token=".to_owned(), format!("ghp_{}", mixed(36)), ""),
            ("GitLab.Token", String::new(), format!("glpat-{}", mixed(20)), ""),
            ("Square.Token", String::new(), format!("sq0atp-{}", mixed(22)), ""),
            ("Stripe.Access.Key", String::new(), format!("sk_live_{}", mixed(24)), ""),
            ("Slack.Token", String::new(), format!("xoxb-1234567-{}", mixed(20)), ""),
            ("Slack.Webhook", "hooks.slack.com/services/T1/B2/".to_owned(), mixed(24), ""),
            ("Google.API.Key", String::new(), format!("AIza{}", mixed(35)), ""),
            ("SendGrid.API.Key", String::new(), format!("SG.{}.{}", mixed(22), mixed(43)), ""),
            ("Twilio.API.Key", String::new(), format!("SK{}", hex(32)), ""),
            ("MailChimp.API.Key", String::new(), format!("{}-us1", hex(32)), ""),
            ("Mailgun.API.Key", String::new(), format!("key-{}", hex(32)), ""),
            ("Credential", "db:\n  password: '".to_owned(), mixed(16), "'"),
            ("Vendor.Key", "HEROKU_KEY=".to_owned(), hex(36), ""),
            ("Password.in.URL", "postgres://app:".to_owned(), mixed(14), "@db"),
        ];
        assert_eq!(cases.len(), RULES.len() + LOOSE_RULES.len());
        for (rule, before, secret, after) in cases {
            let line = 1 + before.matches('\n').count();
            let expected = Secret { rule, line, evidence: format!("{}***", &secret[..4]) };
            assert_eq!(finder.find(format!("{before}{secret}{after}\n").as_bytes()), [expected]);
        }
        for plain in [
            "password = ${DATABASE_PASSWORD}",
            "token_file: /run/secrets/token-1",
            "secret=aaaaaaaaaaaaaaaaaaa1",
            "AKIAIOSFODNN7EXAMPLE",
        ] {
            assert_eq!(finder.find(plain.as_bytes()), [], "{plain}");
        }
    }
}
