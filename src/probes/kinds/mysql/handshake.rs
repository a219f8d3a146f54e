//! MySQL's handshake, which is never broken off.

use std::time::Instant;

use mysql_common::auth::plugins::{AuthProc, ChallengeResponsePlugin, Context};
use mysql_common::constants::CapabilityFlags as Can;
use mysql_common::io::ParseBuf;
use mysql_common::packets::{AuthPlugin, AuthSwitchRequest, HandshakePacket, HandshakeResponse, SslRequest};

use super::caution::Caution;
use super::packets::{Complaint, END_OR_SWITCH, ERROR, OK, Packets, framed, serialized};
use crate::probes::kinds::login::{Reply, STRANGER, Visit};
use crate::probes::net::wire::{MAX_MESSAGE, Wire};
use crate::probes::net::{Failure, Via};

const VERSION: u8 = 10;
const ABILITIES: Can = Can::CLIENT_LONG_PASSWORD
    .union(Can::CLIENT_PROTOCOL_41)
    .union(Can::CLIENT_TRANSACTIONS)
    .union(Can::CLIENT_MULTI_RESULTS)
    .union(Can::CLIENT_SECURE_CONNECTION)
    .union(Can::CLIENT_PLUGIN_AUTH);
/// From this version on, servers have the collation with this number: `utf8mb4_general_ci`.
const OLDEST_SERVER: (u16, u16, u16) = (5, 5, 3);
const COLLATION: u8 = 45;
/// No greeting is longer, and no way of logging in takes more packets.
const LONGEST_GREETING: usize = 512;
const MOST_STEPS: usize = 8;
/// What a plugin's data begin with, where they could be taken for another packet.
const MORE_DATA: u8 = 0x01;
/// The codes for: no access to the database, wrong password, no such database, host not allowed, denied without
/// a password, password expired, account locked (MySQL's and MariaDB's), and a way of logging in that is not offered.
const DENIALS: [u16; 10] = [1044, 1045, 1049, 1130, 1698, 1862, 3118, 4151, 1251, 1524];
const WANTS_TLS: u16 = 3159;
const PAUSED: &str = "TLS with this server keeps breaking off, so it is tried seldom, lest MySQL lock this host out";

pub enum Entry {
    Granted { packets: Packets, is_mariadb: bool },
    Refused(Reply),
}

/// Who logs in, and on what kind of connection.
struct Applicant<'a> {
    user: &'a str,
    password: &'a str,
    database: Option<String>,
    is_encrypted: bool,
    is_local: bool,
    scramble: Vec<u8>,
}

/// A connection on which no greeting has come. A frozen server goes through its old connections when it wakes, and
/// would count each that the probe had given up on. So on giving up, the probe leaves a stranger's login behind.
struct Ungreeted(Option<Wire>);

/// Whether `bytes` begin like what a MySQL server says first.
pub fn is_greeting(bytes: &[u8]) -> bool {
    matches!(bytes, [_, 0 | 1, 0, 0, VERSION, b'0'..=b'9', ..])
}

/// For another kind of probe that has come upon MySQL, and has read its whole greeting.
pub async fn finish_as_stranger(wire: Wire) {
    let mut packets = Packets { wire, sequence: 1 };
    let _ = authenticate(&mut packets, AuthPlugin::MysqlNativePassword, ABILITIES, Applicant::stranger(false)).await;
    packets.quit();
}

pub async fn log_in(
    wire: Wire,
    database: Result<Option<String>, String>,
    caution: &Caution,
    visit: &Visit<'_>,
) -> Result<Entry, Failure> {
    let (wire, greeting) = Ungreeted(Some(wire)).greeting(visit).await?;
    if greeting.first() == Some(&ERROR) {
        return refusal(Complaint::of(&greeting), visit).map(Entry::Refused);
    }
    let greeting: HandshakePacket = ParseBuf(&greeting).parse(()).map_err(|_| wire.foreign("MySQL", visit.job))?;
    let mut packets = Packets { wire, sequence: 1 };
    let mut abilities = ABILITIES;
    // Why the credentials may not be sent, if there is a reason.
    let mut obstacle = database.clone().err().map(Failure::Ours);
    match &visit.route.tls {
        Some(_) if !greeting.capabilities().contains(Can::CLIENT_SSL) => {
            obstacle = Some(Failure::Ours("the server does not offer TLS".to_owned()));
        }
        Some(_) if !caution.begin(&visit.route, Instant::now()) => obstacle = Some(Failure::Ours(PAUSED.to_owned())),
        Some(handshake) => {
            abilities |= Can::CLIENT_SSL;
            let with_database =
                if matches!(database, Ok(Some(_))) { Can::CLIENT_CONNECT_WITH_DB } else { Can::empty() };
            packets
                .send(&serialized(&SslRequest::new(abilities | with_database, MAX_MESSAGE as u32, COLLATION)))
                .await?;
            let (wire, objection) = packets.wire.start_tls_regardless(handshake).await?;
            packets.wire = wire;
            obstacle = obstacle.or(objection);
        }
        None => {}
    }

    let mut applicant = Applicant::stranger(abilities.contains(Can::CLIENT_SSL));
    applicant.is_local = matches!(visit.route.via, Via::Socket(_));
    applicant.scramble = greeting.nonce();
    applicant.database = database.unwrap_or_default();
    if let Some(user) = visit.user.filter(|_| obstacle.is_none()) {
        applicant.user = user;
        applicant.password = visit.password();
    }
    let plugin = match greeting.auth_plugin() {
        Some(AuthPlugin::CachingSha2Password) => AuthPlugin::CachingSha2Password,
        _ => AuthPlugin::MysqlNativePassword,
    };
    let answer = authenticate(&mut packets, plugin, abilities, applicant).await;
    if answer.is_ok() && abilities.contains(Can::CLIENT_SSL) {
        caution.finish(&visit.route);
    }
    if let Some(failure) = obstacle {
        packets.quit();
        return Err(failure);
    }
    match answer {
        Ok(None) => Ok(Entry::Granted { packets, is_mariadb: greeting.server_version_str().contains("MariaDB") }),
        Ok(Some(complaint)) => refusal(complaint, visit).map(Entry::Refused),
        // A stranger does not care how the server would have had it log in.
        Err(Failure::Ours(_)) if visit.user.is_none() && visit.route.tls.is_none() => {
            Ok(Entry::Refused(Reply::TurnedAway))
        }
        Err(failure) => Err(failure),
    }
}

fn refusal(Complaint { code, message }: Complaint, visit: &Visit) -> Result<Reply, Failure> {
    match code {
        WANTS_TLS if visit.user.is_some() => Err(format!("the server wants TLS; see `tls`. It says: {message}").into()),
        _ if code == WANTS_TLS || DENIALS.contains(&code) => Ok(visit.denial(message)),
        _ => Ok(Reply::Failed(message)),
    }
}

/// Answers all that the server asks, until it says yes or gives its complaint.
async fn authenticate(
    packets: &mut Packets,
    mut plugin: AuthPlugin<'static>,
    abilities: Can,
    mut applicant: Applicant<'_>,
) -> Result<Option<Complaint>, Failure> {
    let mut procedure = applicant.procedure(&plugin);
    let proof = applicant.answer(&mut procedure, &applicant.scramble).unwrap_or_default();
    packets.send(&applicant.application(proof, plugin.clone(), abilities)).await?;
    for _ in 0..MOST_STEPS {
        let packet = packets.receive().await?;
        let challenge = match packet.split_first() {
            Some((&OK, _)) => return Ok(None),
            Some((&ERROR, _)) if procedure.is_some() => return Ok(Some(Complaint::of(&packet))),
            Some((&ERROR, _)) => {
                let name = String::from_utf8_lossy(plugin.as_bytes());
                return Err(format!("the account logs in by `{name}`, which the probe cannot do here").into());
            }
            Some((&END_OR_SWITCH, _)) => {
                let Ok(switch) = ParseBuf(&packet).parse::<AuthSwitchRequest>(()) else { break };
                plugin = switch.auth_plugin().into_owned();
                procedure = applicant.procedure(&plugin);
                applicant.scramble = switch.plugin_data().to_vec();
                &applicant.scramble[..]
            }
            Some((&MORE_DATA, data)) => data,
            _ => &packet[..],
        };
        if let Some(answer) = applicant.answer(&mut procedure, challenge) {
            packets.send(&answer).await?;
        }
    }
    Err(Failure::Refused("the login leads nowhere".to_owned()))
}

impl Applicant<'_> {
    fn stranger(is_encrypted: bool) -> Self {
        // With no password, any scramble of the usual length will do.
        Self { user: STRANGER, password: "", database: None, is_encrypted, is_local: false, scramble: vec![1; 20] }
    }

    /// `None` for a plugin that is unknown, or that would give the password away.
    fn procedure(&self, plugin: &AuthPlugin) -> Option<AuthProc> {
        let is_weak = matches!(plugin, AuthPlugin::MysqlClearPassword | AuthPlugin::MysqlOldPassword);
        AuthProc::init(plugin).ok().filter(|_| !is_weak || self.is_encrypted || self.is_local)
    }

    /// What to send, if anything. A challenge that cannot be met gets an empty answer, and so a denial.
    fn answer(&self, procedure: &mut Option<AuthProc>, challenge: &[u8]) -> Option<Vec<u8>> {
        // The library divides by the length of the scramble.
        let running = procedure.as_mut().filter(|_| !self.scramble.is_empty());
        match running.and_then(|procedure| procedure.run(self, challenge).ok()) {
            Some(response) => response.data().map(<[u8]>::to_vec),
            None => {
                *procedure = None;
                Some(Vec::new())
            }
        }
    }

    fn application(&self, proof: Vec<u8>, plugin: AuthPlugin, abilities: Can) -> Vec<u8> {
        let user = Some(self.user.as_bytes());
        let database = self.database.as_deref().map(str::as_bytes);
        let longest = MAX_MESSAGE as u32;
        serialized(&HandshakeResponse::new(
            Some(proof),
            OLDEST_SERVER,
            user,
            database,
            Some(plugin),
            abilities,
            None,
            longest,
        ))
    }
}

impl Context for &Applicant<'_> {
    fn pass(&self) -> &[u8] {
        self.password.as_bytes()
    }

    fn is_ipc_transport(&self) -> bool {
        self.is_local
    }

    fn is_tls_transport(&self) -> bool {
        self.is_encrypted
    }

    fn scramble(&self) -> &[u8] {
        &self.scramble
    }

    fn server_key_pem(&self) -> Option<&[u8]> {
        None
    }
}

impl Ungreeted {
    /// The server's first packet: its greeting, or an error.
    async fn greeting(mut self, visit: &Visit<'_>) -> Result<(Wire, Vec<u8>), Failure> {
        if let Some(wire) = &mut self.0 {
            wire.peek().await?;
        }
        let mut wire = self.0.take().ok_or_else(|| "the connection is gone".to_owned())?;
        let [low, middle, high, sequence] = wire.array().await?;
        let length = u32::from_le_bytes([low, middle, high, 0]) as usize;
        if sequence != 0 || length > LONGEST_GREETING || ![VERSION, ERROR].contains(&wire.peek().await?) {
            return Err(wire.foreign("MySQL", visit.job));
        }
        let packet = wire.bytes(length).await?;
        Ok((wire, packet))
    }
}

impl Drop for Ungreeted {
    fn drop(&mut self) {
        let application =
            Applicant::stranger(false).application(Vec::new(), AuthPlugin::MysqlNativePassword, ABILITIES);
        self.0.iter_mut().for_each(|wire| wire.send_last(&framed(1, &application)));
    }
}
