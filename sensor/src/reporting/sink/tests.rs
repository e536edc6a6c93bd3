//! What a sink is sent and when, on a real store and a clock that the test moves.

#![forbid(clippy::disallowed_methods)]

use std::{
    sync::{Arc, atomic::Ordering::Relaxed},
    time::Duration,
};

use anyhow::{Result, bail};
use parking_lot::Mutex;
use sensor_kernel::clock::Moment;
use sensor_store::{Archive, Row};
use sensor_text::text;
use testbed::{HttpServer, http_reply};

use super::{
    Address, Kind,
    delivery::{Record, Refused, Sink},
    forwarder::{Forwarder, Step},
};
use crate::reporting::incident::{Incident, Log};

#[derive(Default)]
struct Receiver {
    is_down: bool,
    /// It refuses every batch with a message that contains this.
    refuses: Option<&'static str>,
    /// Each incident's message, with the seconds that its alert has left.
    taken: Vec<(String, u64)>,
}

impl Sink for Arc<Mutex<Receiver>> {
    fn batch(&self) -> usize {
        4
    }

    fn deliver(&mut self, records: &[Record]) -> Result<()> {
        let mut receiver = self.lock();
        if receiver.is_down {
            bail!("it is down");
        }
        if receiver
            .refuses
            .is_some_and(|word| records.iter().any(|it| it.incident.message.contains(word)))
        {
            bail!(Refused("no".to_owned()));
        }
        receiver
            .taken
            .extend(records.iter().map(|it| (it.incident.message.clone(), it.fires_for.as_secs())));
        Ok(())
    }
}

struct Bench {
    _directory: tempfile::TempDir,
    log: Arc<Log>,
    address: Address,
    receiver: Arc<Mutex<Receiver>>,
    forwarder: Option<Forwarder>,
    now: Moment,
}

impl Bench {
    fn new(kind: Kind, options: &str) -> Self {
        let directory = tempfile::tempdir().unwrap();
        let mut bench = Self {
            log: Log::new(Archive::open(&directory.path().join("db")).unwrap()).unwrap(),
            _directory: directory,
            address: Address::parse(kind, &format!("http://sink.test/#{options}")).unwrap(),
            receiver: Arc::default(),
            forwarder: None,
            now: Moment::invented(testbed::some_instant()),
        };
        bench.restart();
        bench
    }

    fn restart(&mut self) {
        self.follow(Box::new(Arc::clone(&self.receiver)), self.address.clone());
    }

    fn follow(&mut self, sink: Box<dyn Sink>, address: Address) {
        let (forwarder, _) =
            super::follow(sink, address, "id", "name".into(), &self.log, self.now).unwrap();
        self.forwarder = Some(forwarder);
    }

    /// Moves the clocks, with no step meanwhile.
    fn skip(&mut self, seconds: u64) {
        self.now = self.now + Duration::from_secs(seconds);
    }

    /// Stores an incident for each word.
    fn store(&mut self, messages: &str) {
        let mut incidents = self.log.archive.connect().unwrap();
        let appending = incidents.append().unwrap();
        let row = |(message, seq): (&str, u64)| {
            let body = text::json_line(&Incident {
                seq,
                message: message.to_owned(),
                ..Incident::default()
            });
            Row { seq, at: 0, workload: String::new(), body }
        };
        let rows = Vec::from_iter(messages.split(' ').zip(appending.last + 1..).map(row));
        appending.commit(&rows).unwrap();
    }

    /// Lets seconds pass, and gives what has arrived meanwhile.
    fn pass(&mut self, seconds: u64) -> Vec<(String, u64)> {
        for _ in 0..seconds {
            let forwarder = self.forwarder.as_mut().unwrap();
            let has_more = |step| match step {
                Step::Idle(until) => until.is_some_and(|until| until <= self.now.instant),
                _ => true,
            };
            while forwarder.step(self.now).is_ok_and(has_more) {}
            self.skip(1);
        }
        std::mem::take(&mut self.receiver.lock().taken)
    }

    fn messages(&mut self, seconds: u64) -> String {
        Vec::from_iter(self.pass(seconds).into_iter().map(|(message, _)| message)).join(" ")
    }

    /// The pause after the next step, which must fail.
    fn pause(&mut self) -> Duration {
        let forwarder = self.forwarder.as_mut().unwrap();
        let error = forwarder.step(self.now).unwrap_err();
        forwarder.pause_after(&error)
    }

    /// Sends to a server of the test's over HTTP from now on.
    fn send_to(&mut self, server: &HttpServer, options: &str) {
        let url = format!("http://{}/#{options}", server.address);
        let address = Address::parse(Kind::Webhook, &url).unwrap();
        self.follow(super::open(&address).unwrap(), address);
    }

    fn has_complaint(&self) -> bool {
        self.forwarder.as_ref().unwrap().complaint().is_some()
    }
}

#[test]
fn a_refused_incident_delays_no_other_and_arrives_once_it_is_taken() {
    let mut bench = Bench::new(Kind::Webhook, "");
    bench.receiver.lock().refuses = Some("bad");
    bench.store("a bad1 bad2 b c");
    assert_eq!(bench.messages(1), "a b c");
    bench.store("d");
    assert_eq!((bench.messages(3000), bench.has_complaint()), ("d".to_owned(), true));
    bench.restart();
    bench.receiver.lock().refuses = None;
    assert_eq!((bench.messages(200), bench.has_complaint()), ("bad1 bad2".to_owned(), false));
    bench.restart();
    assert_eq!(bench.messages(1), "");
}

#[test]
fn one_is_given_up_only_if_others_are_taken_after_its_time() {
    let mut bench = Bench::new(Kind::Webhook, "give_up_after=1m");
    bench.receiver.lock().refuses = Some("bad");
    bench.store("bad a");
    assert_eq!((bench.messages(1000), bench.has_complaint()), ("a".to_owned(), true));
    bench.store("b");
    assert_eq!((bench.messages(200), bench.has_complaint()), ("b".to_owned(), false));
    assert_eq!(bench.forwarder.as_ref().unwrap().cursor.set_aside.load(Relaxed), 0);
    bench.receiver.lock().refuses = None;
    assert_eq!(bench.messages(200), "");
}

#[test]
fn a_restart_does_not_begin_a_refused_incidents_time_anew() {
    for (stopped_for, is_kept) in [(3000, true), (3600, false)] {
        let mut bench = Bench::new(Kind::Webhook, "give_up_after=1h");
        bench.receiver.lock().refuses = Some("bad");
        bench.store("bad a");
        bench.pass(1);
        bench.skip(stopped_for);
        bench.restart();
        bench.store("b");
        assert_eq!((bench.messages(200), bench.has_complaint()), ("b".to_owned(), is_kept));
    }
}

#[test]
fn a_receiver_that_takes_one_and_then_refuses_all_again_loses_nothing() {
    let mut bench = Bench::new(Kind::Webhook, "give_up_after=1s");
    bench.receiver.lock().refuses = Some("first");
    bench.store("first second");
    assert_eq!(bench.messages(1), "second");
    bench.receiver.lock().refuses = Some("");
    bench.store("third");
    assert_eq!(bench.messages(1000), "");
    bench.receiver.lock().refuses = None;
    assert_eq!((bench.messages(200), bench.has_complaint()), ("third first".to_owned(), false));
}

#[test]
fn pauses_grow_while_a_receiver_is_down_and_begin_anew_after_a_delivery() {
    let mut bench = Bench::new(Kind::Webhook, "");
    bench.receiver.lock().is_down = true;
    bench.store("a");
    assert_eq!(
        [(); 9].map(|()| bench.pause().as_millis()),
        [250, 500, 1000, 2000, 4000, 8000, 16_000, 30_000, 30_000]
    );
    bench.receiver.lock().is_down = false;
    assert_eq!(bench.messages(1), "a");
    bench.receiver.lock().is_down = true;
    bench.store("b");
    assert_eq!(bench.pause().as_millis(), 250);
}

#[test]
fn a_chat_gets_only_what_its_filters_pass_and_the_pause_that_it_asks_for() {
    let mut answers = [(429, "retry-after: 3\r\n"), (503, "retry-after: 99999\r\n")].into_iter();
    let slack = HttpServer::start(move |_| {
        let (status, headers) = answers.next().unwrap_or((200, ""));
        http_reply(status, headers, b"")
    });
    let mut bench = Bench::new(Kind::Webhook, "");
    bench.send_to(&slack, "format=slack&f_message=neq,quiet");
    bench.store("quiet <!channel>");
    assert_eq!([(); 2].map(|()| bench.pause().as_secs()), [3, 3600]);
    bench.pass(1);
    let bodies = Vec::from_iter(slack.requests().into_iter().map(|it| it.body));
    assert_eq!(bodies.len(), 3);
    assert!(bodies.iter().all(|it| it.contains(": &lt;!channel&gt;")), "{bodies:?}");

    let teams = HttpServer::start(|_| http_reply(200, "", b""));
    bench.send_to(&teams, "f_message=prefix,[&format=teams");
    bench.store("quiet [a](b)");
    bench.pass(1);
    let [card] = &teams.requests()[..] else { panic!("{:#?}", teams.requests()) };
    assert!(card.body.contains(r#"[a](b)","type":"TextRun""#), "{card:?}");
}

#[test]
fn only_a_status_that_is_about_the_incident_sets_it_aside() {
    for (statuses, is_refusal) in
        [(&[400, 403, 406, 413, 422][..], true), (&[301, 401, 404, 429, 500], false)]
    {
        for &status in statuses {
            let server = HttpServer::start(move |request| {
                http_reply(if request.body.contains("unwelcome") { status } else { 200 }, "", b"")
            });
            let mut bench = Bench::new(Kind::Webhook, "");
            bench.send_to(&server, "");
            bench.store("unwelcome later");
            bench.pass(1);
            let has_gone_on = server.requests().iter().any(|it| it.body.contains("later"));
            assert_eq!([has_gone_on, bench.has_complaint()], [is_refusal; 2], "{status}");
        }
    }
}

#[test]
fn a_receiver_that_refuses_all_for_days_loses_nothing_and_gets_all_in_order() {
    let mut bench = Bench::new(Kind::Webhook, "give_up_after=1s");
    bench.receiver.lock().refuses = Some("");
    bench.store("a b c d e f");
    let forwarder = bench.forwarder.as_mut().unwrap();
    (0..3).for_each(|_| assert_eq!(forwarder.step(bench.now).unwrap(), Step::Continued));
    assert!(forwarder.refuses_all().is_some(), "it shows before all have been tried");
    bench.pass(2);
    bench.skip(300_000);
    bench.pass(2);
    bench.receiver.lock().refuses = None;
    assert_eq!(bench.messages(1), "a b c d e f");
}

#[test]
fn those_that_were_refused_for_a_while_do_not_wait_behind_one_that_always_is() {
    let mut bench = Bench::new(Kind::Webhook, "");
    bench.receiver.lock().refuses = Some("");
    bench.store("bad1 bad2 a b");
    bench.pass(3);
    bench.receiver.lock().refuses = Some("bad");
    let mut messages = Vec::from_iter(bench.pass(5).into_iter().map(|(message, _)| message));
    messages.sort();
    assert_eq!(messages, ["a", "b"]);
}

#[test]
fn new_incidents_get_through_although_a_refused_one_is_always_due() {
    let mut bench = Bench::new(Kind::Webhook, "");
    bench.receiver.lock().refuses = Some("bad");
    bench.store("bad bad a");
    bench.pass(1);
    bench.store("b");
    for _ in 0..2 {
        bench.skip(200);
        bench.forwarder.as_mut().unwrap().step(bench.now).unwrap();
    }
    assert_eq!(bench.messages(0), "b");
}

#[test]
fn a_flood_of_refused_incidents_is_bounded() {
    let mut bench = Bench::new(Kind::Webhook, "");
    bench.receiver.lock().refuses = Some("bad");
    bench.store(&format!("{}a", "bad ".repeat(1100)));
    assert_eq!(bench.messages(1), "a");
    bench.store("b");
    assert_eq!(bench.messages(3), "b");
    assert!(bench.forwarder.unwrap().complaint().unwrap().contains("refused (1000)"));
}

#[test]
fn filters_choose_what_is_sent_and_the_rest_is_no_backlog() {
    let mut bench = Bench::new(Kind::Webhook, "f_message=prefix,k&f_seq=neq%2C2");
    bench.store(&format!("k1 k2 {}k3 x", "x ".repeat(600)));
    assert_eq!(bench.messages(1), "k1 k3");
    assert_eq!(bench.log.archive.progress("id").unwrap().delivered().unwrap(), 604);
}

#[test]
fn an_alert_is_sent_until_it_ends_and_no_outage_or_restart_shortens_that() {
    let mut bench = Bench::new(Kind::Alertmanager, "fire_for=150");
    let left = |taken: Vec<(String, u64)>| Vec::from_iter(taken.into_iter().map(|(_, left)| left));
    bench.store("a");
    assert_eq!(left(bench.pass(31)), [150, 120]);
    bench.receiver.lock().is_down = true;
    bench.pass(1000);
    *bench.receiver.lock() = Receiver { refuses: Some(""), ..Receiver::default() };
    bench.pass(1000);
    assert!(bench.has_complaint());
    bench.receiver.lock().refuses = None;
    assert_eq!((left(bench.pass(30)), bench.has_complaint()), (vec![90], false));
    bench.restart();
    assert_eq!(left(bench.pass(1000)), [60, 30, 0]);
    bench.restart();
    assert_eq!(bench.pass(100), []);
}
