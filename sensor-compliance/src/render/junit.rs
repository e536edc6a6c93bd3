//! The report for a CI server: a test suite for each subject, and a test case for each item.

use quick_junit::{NonSuccessKind, Property, SerializeError, TestCase, TestCaseStatus, TestSuite};
use sensor_text::text::visible;

use super::sections::sections;
use crate::{Item, Level, Report};

/// quick-junit would drop control characters and keep bidi overrides, so all text goes through
/// [`visible`] first.
pub fn document(report: &Report) -> Result<String, SerializeError> {
    let mut document = quick_junit::Report::new("fanward compliance");
    for (subject, items) in sections(report) {
        let subject = visible(subject);
        let mut suite = TestSuite::new(&subject);
        if document.test_suites.is_empty() {
            let lines = report.summary.lines().map(|line| visible(&line));
            suite.add_properties(lines.map(|line| Property::new("summary", line)));
        }
        for item in items {
            let name = visible(&format!("{} {}", item.test_number, item.title));
            let mut case = TestCase::new(name, status(item));
            case.set_classname(&subject);
            suite.add_test_case(case);
        }
        document.add_test_suite(suite);
    }
    document.to_string()
}

fn status(item: &Item) -> TestCaseStatus {
    let message = visible(&item.message.join("; "));
    match item.level {
        Level::Pass => TestCaseStatus::success(),
        Level::Warn => {
            let mut failure = TestCaseStatus::non_success(NonSuccessKind::Failure);
            failure.set_message(message).set_description(visible(&item.remediation));
            failure
        }
        Level::Error => {
            let mut error = TestCaseStatus::non_success(NonSuccessKind::Error);
            error.set_message(message);
            error
        }
        Level::Manual | Level::Info => {
            let mut skipped = TestCaseStatus::skipped();
            skipped.set_message(format!("{}: {message}", item.level.word()));
            skipped
        }
    }
}
