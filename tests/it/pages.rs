//! The pages, in headless Chromium.

use std::os::unix::process::CommandExt;
use std::process::Command;

use crate::support::daemon::request;
use crate::support::*;

pub struct Browser {
    driver: Process,
    session: String,
}

impl Browser {
    pub async fn start(directory: &std::path::Path) -> Self {
        let port = free_port();
        let driver = Process::start(
            Command::new("chromedriver").arg(format!("--port={port}")).env("TMPDIR", directory).process_group(0),
            directory.join("driver.log"),
        );
        let mut flags = vec![
            "--headless",
            "--disable-gpu",
            "--disable-quic",
            "--disable-background-networking",
            "--disable-component-update",
        ];
        flags.push("--host-resolver-rules=MAP * ~NOTFOUND, EXCLUDE 127.*");
        flags.extend(rustix::process::geteuid().is_root().then_some("--no-sandbox"));
        let mut browser = Self { driver, session: format!("http://127.0.0.1:{port}/session") };
        until("chromedriver", async || std::net::TcpStream::connect(("127.0.0.1", port)).is_ok()).await;
        let opened = browser
            .call("", json!({ "capabilities": { "alwaysMatch": { "goog:chromeOptions": { "args": flags } } } }))
            .await;
        browser.session += &format!("/{}", opened["sessionId"].as_str().unwrap_or_else(|| panic!("{opened}")));
        browser
    }

    pub async fn call(&self, path: &str, body: Json) -> Json {
        http().post(format!("{}{path}", self.session)).json(&body).send().await.unwrap().json::<Json>().await.unwrap()["value"].take()
    }

    pub async fn run(&self, script: &str) -> Json {
        self.call("/execute/sync", json!({ "script": script, "args": [] })).await
    }

    pub async fn shows(&self, words: &str) {
        until(words, async || {
            self.run("return document.body.innerText").await.as_str().is_some_and(|text| text.contains(words))
        })
        .await;
    }
}

impl Drop for Browser {
    fn drop(&mut self) {
        let _ = rustix::process::kill_process_group(self.driver.pid(), Signal::KILL);
    }
}

#[tokio::test]
async fn an_incident_is_found_followed_to_its_verdict_and_its_markup_stays_text() {
    const TARGET: &str = "\"><img src=x id=injected onerror=alert(1)><b>web</b>";
    let daemon = Daemon::start(&MODEL.replace("sd = 1", "sd = 3"), "dispatch.agent_wait = '1h'").await;
    let browser = Browser::start(daemon.directory.path()).await;
    browser.call("/url", json!({ "url": format!("http://{}/", daemon.http) })).await;
    browser.shows("No incident matches").await;
    let mut agent = Agent::connect(&daemon).await;
    daemon.open(OpenIncidentRequest { labels: [(TARGET.into(), TARGET.into())].into(), ..request(TARGET) }).await;
    let first = agent.probe().await;
    daemon.cli(&["cancel", daemon.open(request("another")).await.as_str()]).await.ok();
    browser.shows("another").await;

    browser
        .run(&format!("document.forms[0].elements.target.value = {}; document.forms[0].submit()", json!(TARGET)))
        .await;
    until("the filter", async || browser.run("return document.querySelectorAll('tbody tr').length").await == 1).await;
    assert_eq!(browser.run("return document.querySelector('#injected, main b')").await, Json::Null);
    browser.run("document.querySelector('tbody a').click()").await;
    browser.shows("no reading yet").await;
    browser.run("window.untouched = true").await;

    agent.answer(&first, 9.0).await;
    browser.shows("down leads at 98.90%").await;
    while !matches!(agent.next().await.unwrap(), work_response::Message::Cancel(_)) {}
    agent.read(9.0).await;
    browser.shows("It is down.").await;
    browser.shows(TARGET).await;
    let facts = "return [window.untouched, document.querySelector('#injected, main b'), document.querySelector('.outcome a').href,
                         document.querySelectorAll('#readings tbody tr').length, document.querySelector('polyline').points.length]";
    assert_eq!(browser.run(facts).await, json!([true, null, "https://wiki.example.org/down", 2, 3]));
    assert_eq!(daemon.fetch("/incidents/nonsense").await.0, 404);
}
