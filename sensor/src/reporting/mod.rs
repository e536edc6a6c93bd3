//! Tells the user what has happened: incidents, their sinks, metrics and the sensor's health.

pub mod field_filter;
pub mod health;
pub mod incident;
pub mod metrics;
pub mod schema;
pub mod sink;
