//! The agent's allow-list of targets.

use url::Url;
use wildmatch::WildMatch;

/// Characters that end a host name or start another word. A wildcard never stands for one, or
/// `evil.example/#.good.example` would pass for `*.good.example`.
const SEPARATORS: [char; 7] = ['/', '\\', '#', '@', ' ', ',', ';'];

#[derive(Clone)]
pub struct Allowed {
    globs: Vec<String>,
}

impl Allowed {
    pub fn new(globs: Vec<String>) -> Self {
        Self { globs }
    }

    pub fn globs(&self) -> &[String] {
        &self.globs
    }

    /// Whether an incident's target may be probed. With no list, no probe has a placeholder, so the
    /// target changes nothing and any will do.
    pub fn admits(&self, target: &str) -> bool {
        self.globs.is_empty() || self.lists(target)
    }

    /// Whether a host that the agent's file does not spell out may be contacted.
    pub fn reaches(&self, host: &str, port: u16) -> bool {
        let bare = host.trim_start_matches('[').trim_end_matches(']');
        self.lists(bare) || self.lists(&format!("{host}:{port}"))
    }

    pub fn reaches_url(&self, url: &Url) -> bool {
        let by_host =
            url.host_str().zip(url.port_or_known_default()).is_some_and(|(host, port)| self.reaches(host, port));
        by_host || self.lists(&url.origin().ascii_serialization())
    }

    fn lists(&self, name: &str) -> bool {
        let separators = |text: &str| text.matches(SEPARATORS).count();
        let fits = |glob: &String| {
            separators(glob) == separators(name) && !name.contains('?') && WildMatch::new(glob).matches(name)
        };
        self.globs.iter().any(|glob| glob == "*" || glob == name || fits(glob))
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_wildcard_cannot_smuggle_another_host_in() {
        let allowed = Allowed::new(vec!["*.good.example".into(), "127.0.0.1:80".into()]);
        assert!(
            allowed.admits("a.b.good.example")
                && allowed.reaches("127.0.0.1", 80)
                && allowed.reaches("a.good.example", 1)
        );
        assert!(!allowed.reaches("127.0.0.1", 81) && !allowed.reaches("good.example.evil.example", 80));
        for separator in ["/", "#", "?", " ", "@", "\\", ","] {
            assert!(!allowed.admits(&format!("evil.example{separator}.good.example")), "{separator}");
        }
    }
}
