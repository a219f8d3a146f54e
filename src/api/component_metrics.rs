//! Each component's state as metrics. They are written at each scrape, so none outlives its component, or stays with a
//! replica that no longer watches its map.

use std::fmt::Write;

use crate::monitor::{Overview, State};

const STATE: &str = "probewise_component_state";
const UP: &str = "probewise_component_up";
const MUTED: &str = "probewise_component_muted";

pub fn render(overviews: &[Overview]) -> String {
    let heading = |name: &str, help: &str| format!("# HELP {name} {help}\n# TYPE {name} gauge\n");
    let mut states = heading(STATE, "1 for the state that a component of a monitored map is in, and 0 for the others.");
    let mut ups =
        heading(UP, "1 if a component's checks pass, and 0 if they fail or are slow. Absent while that is unknown.");
    let mut mutes = heading(MUTED, "1 while a component is muted.");
    for overview in overviews {
        let model = overview.loaded.model();
        for (component, status) in model.hypotheses.iter().zip(&overview.statuses) {
            let labels = format!("model=\"{}\",component=\"{}\"", escaped(&model.name), escaped(&component.name));
            for state in State::ALL {
                let _ = writeln!(
                    states,
                    "{STATE}{{{labels},state=\"{}\"}} {}",
                    state.name(),
                    u8::from(state == status.state)
                );
            }
            if let Some(is_up) = status.is_up {
                let _ = writeln!(ups, "{UP}{{{labels}}} {}", u8::from(is_up));
            }
            let _ = writeln!(mutes, "{MUTED}{{{labels}}} {}", u8::from(status.muted_until.is_some()));
        }
    }
    if overviews.is_empty() { String::new() } else { states + &ups + &mutes }
}

/// No name holds a line break.
fn escaped(name: &str) -> String {
    name.replace('\\', "\\\\").replace('"', "\\\"")
}
