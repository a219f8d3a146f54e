//! How much a pass of a probe proves. Each kind says that of its own keys, and a map reads it.

use toml::de::DeTable;

#[derive(Debug, Clone, Copy)]
pub struct Proof {
    pub contact: Contact,
    /// Whether it starts a program, which takes longer than a request.
    pub runs_program: bool,
    /// Why a server may lock out a host that repeats it, and what to do instead.
    pub hazard: Option<&'static str>,
}

/// How far a probe gets with its target.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub enum Contact {
    /// A host, a container or a unit is there, whatever its server does.
    Presence,
    /// It opens a connection and leaves. The kernel accepts one for a server that is frozen.
    Connection,
    /// It reads what the server says first, and leaves.
    Greeting,
    /// It gets as far as a stranger can, and leaves properly. The server answers, but does no work.
    Handshake,
    /// It asks something, and gets an answer.
    Request,
    /// It reads a stored sample, which says nothing of speed and is the same when read again.
    Sample,
}

/// A probe's keys as they are written. The daemon cannot build the probe, since it lacks the agent's files.
#[derive(Clone, Copy)]
pub struct Written<'a>(pub &'a DeTable<'a>);

impl Proof {
    pub const fn of(contact: Contact) -> Self {
        Self { contact, runs_program: false, hazard: None }
    }

    pub const fn of_program(contact: Contact) -> Self {
        Self { runs_program: true, ..Self::of(contact) }
    }

    /// `contact`, unless the probe only looks at the certificate.
    pub fn over_network(contact: Contact, keys: Written) -> Self {
        Self::of(if keys.text("read") == Some("certificate_days") { Contact::Connection } else { contact })
    }
}

impl Contact {
    /// Whether the server itself has to answer.
    pub fn gets_an_answer(self) -> bool {
        matches!(self, Self::Greeting | Self::Handshake | Self::Request)
    }

    /// Whether a pass can say anything of what the target depends on.
    pub fn can_be_deep(self) -> bool {
        matches!(self, Self::Greeting | Self::Request | Self::Sample)
    }
}

impl<'a> Written<'a> {
    pub fn has(self, key: &str) -> bool {
        self.0.contains_key(key)
    }

    pub fn text(self, key: &str) -> Option<&'a str> {
        self.0.get(key)?.get_ref().as_str()
    }

    pub fn is_empty_list(self, key: &str) -> bool {
        self.0.get(key).and_then(|value| value.get_ref().as_array()).is_some_and(|list| list.is_empty())
    }
}
