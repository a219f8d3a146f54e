//! Large models, and what they do to small ones beside them.

use std::fmt::Write;
use std::sync::atomic::Ordering::Relaxed;
use std::time::{Duration, Instant};

use rand::{RngExt, SeedableRng};
use tokio::task::JoinSet;
use tokio::time::sleep;

use super::{SECOND, TURNS, median, quantile};
use crate::agents::Fleet;
use crate::incidents::{self, Client};
use crate::server::{PAPER, Server};

/// The model `large`, in which every hypothesis has its own mean on every probe.
fn dense(hypotheses: usize, probes: usize) -> String {
    let mut rng = rand_xoshiro::Xoshiro256PlusPlus::seed_from_u64(1);
    let mut model = "name = 'large'\ndelta = 1e-6\n".to_owned();
    (0..hypotheses).for_each(|h| writeln!(model, "[[hypotheses]]\nname = 'h{h}'").unwrap());
    for probe in 0..probes {
        writeln!(model, "[[probes]]\nname = 'p{probe}'\ncost = {}\nfamily = 'normal'\n[probes.when]", 1 + probe % 50)
            .unwrap();
        (0..hypotheses)
            .for_each(|h| writeln!(model, "h{h}={{mean = {:.3},sd=1}}", rng.random_range(0.0..6.0)).unwrap());
    }
    model
}

pub async fn large_model() {
    let model = dense(1_000, 200);
    println!("A model of 1,000 hypotheses and 200 probes, beside the paper's");
    for policy in ["adaptive", "cost-aware"] {
        let fleets = [PAPER, &model].map(|text| Fleet::new(text, false));
        let mut tasks = JoinSet::new();
        let started = Instant::now();
        let server = Server::daemon(&[PAPER, &format!("policy = '{policy}'\n{model}")], "store = 'memory'").await;
        fleets[0].join(server.connect().await, "?", 16, &mut tasks).await;
        fleets[1].join(server.connect().await, "*L", 16, &mut tasks).await;
        let mut large = Client::new(server.connect().await);
        let mut small = Client::new(server.connect().await);
        let mut first = Duration::ZERO;
        let mut others = Vec::new();
        tokio::select! {
            () = async {
                incidents::diagnose(&mut large, "large", "500L".into()).await;
                first = started.elapsed();
                for number in 10..30 {
                    incidents::diagnose(&mut large, "large", format!("{number}L")).await;
                }
            } => {}
            () = async {
                loop {
                    let opened = Instant::now();
                    incidents::diagnose(&mut small, "paper", "3".into()).await;
                    others.push(opened.elapsed().as_secs_f64() * 1e3);
                }
            } => {}
        }
        let peak = server.mebibytes("VmHWM");
        let median = quantile(&mut others, 0.5);
        let worst = quantile(&mut others, 1.0);
        println!(
            "  {policy:<11} first verdict {first:.2?} after the start, peak {peak:.0} MiB; the others took {median:.1} ms, at worst {worst:.0} ms"
        );
    }
}

pub async fn neighbours() {
    let model = dense(2_000, 1_000);
    let server = Server::daemon(&[PAPER, &model], "store = 'memory'").await;
    let mut tasks = JoinSet::new();
    let fleets = [PAPER, &model].map(|text| Fleet::new(text, false));
    for (fleet, targets) in fleets.iter().zip(["?", "*L"]) {
        fleet.join(server.connect().await, targets, 64, &mut tasks).await;
    }
    let mut small = Client::new(server.connect().await);
    let large = Client::new(server.connect().await);
    let mut p99 = async || {
        let started = Instant::now();
        let mut millis = Vec::new();
        while started.elapsed() < 4 * SECOND {
            let opened = Instant::now();
            incidents::diagnose(&mut small, "paper", "3".into()).await;
            millis.push(opened.elapsed().as_secs_f64() * 1e3);
            sleep(Duration::from_millis(5)).await;
        }
        quantile(&mut millis, 0.99)
    };
    let mut alone = Vec::new();
    for _ in 0..TURNS {
        alone.push(p99().await);
    }
    for first in 0..20 {
        let mut large = large.clone();
        tasks.spawn(async move {
            for number in (first..).step_by(20) {
                incidents::diagnose(&mut large, "large", format!("{number}L")).await;
            }
        });
    }
    let mut beside = Vec::new();
    for _ in 0..TURNS {
        beside.push(p99().await);
    }
    let progress = fleets[1].answered.load(Relaxed);
    assert!(progress > 0 && tasks.try_join_next().is_none(), "the large incidents have stalled");
    let [alone, beside] = [alone, beside].map(median);
    println!(
        "The paper's model beside 20 incidents of one with 2,000 hypotheses and 1,000 probes, which took {progress} readings"
    );
    println!(
        "  p99 from opening to verdict {beside:.1} ms, against {alone:.1} ms alone: {:.1} ms more",
        beside - alone
    );
}
