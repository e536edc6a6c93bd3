//! NeuVector's compliance routes.

mod assets;
mod audits;
mod custom;
mod hosts;
mod images;
mod registries;
mod reports;
mod settings;
mod shown;

use utoipa_axum::routes;

use super::Routes;

pub fn routes() -> Routes {
    Routes::new()
        .routes(routes!(hosts::list))
        .routes(routes!(hosts::one))
        .routes(routes!(hosts::bench, hosts::schedule))
        .routes(routes!(hosts::report))
        .routes(routes!(reports::workload))
        .routes(routes!(assets::assets))
        .routes(routes!(registries::list, registries::create))
        .routes(routes!(registries::one, registries::change, registries::delete))
        .routes(routes!(registries::start, registries::stop))
        .routes(routes!(images::list))
        .routes(routes!(images::report))
        .routes(routes!(audits::list))
        .routes(routes!(settings::checks))
        .routes(routes!(settings::tags))
        .routes(routes!(settings::profiles))
        .routes(routes!(settings::profile, settings::change_profile))
        .routes(routes!(settings::put_entry, settings::delete_entry))
        .routes(routes!(custom::all_scripts))
        .routes(routes!(custom::scripts, custom::change_scripts))
}
