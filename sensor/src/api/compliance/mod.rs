//! NeuVector's compliance routes.

mod custom;
mod hosts;
mod reports;
mod settings;

use utoipa_axum::routes;

use super::Routes;

pub fn routes() -> Routes {
    Routes::new()
        .routes(routes!(hosts::list))
        .routes(routes!(hosts::bench, hosts::schedule))
        .routes(routes!(hosts::report))
        .routes(routes!(reports::workload))
        .routes(routes!(reports::assets))
        .routes(routes!(reports::audits))
        .routes(routes!(settings::checks))
        .routes(routes!(settings::tags))
        .routes(routes!(settings::profiles))
        .routes(routes!(settings::profile, settings::change_profile))
        .routes(routes!(settings::put_entry, settings::delete_entry))
        .routes(routes!(custom::all_scripts))
        .routes(routes!(custom::scripts, custom::change_scripts))
}
