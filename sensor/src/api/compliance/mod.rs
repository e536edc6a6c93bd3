//! NeuVector's compliance routes.

mod reports;
mod settings;

use utoipa_axum::routes;

use super::Routes;

pub fn routes() -> Routes {
    Routes::new()
        .routes(routes!(reports::hosts))
        .routes(routes!(reports::bench, reports::schedule))
        .routes(routes!(reports::host))
        .routes(routes!(reports::workload))
        .routes(routes!(reports::assets))
        .routes(routes!(reports::audits))
        .routes(routes!(settings::checks))
        .routes(routes!(settings::tags))
        .routes(routes!(settings::profiles))
        .routes(routes!(settings::profile, settings::change_profile))
        .routes(routes!(settings::put_entry, settings::delete_entry))
        .routes(routes!(settings::all_scripts))
        .routes(routes!(settings::scripts, settings::change_scripts))
}
