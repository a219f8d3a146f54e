//! Reads a model file: its settings, its hypotheses, and the checks that span the whole.

mod advice;
mod pieces;
mod probe;
pub mod source;

use rustc_hash::{FxHashMap, FxHashSet};
use toml::de::DeTable;

use crate::model::syntax::diagnostic::{Diagnostic, Findings, Rejected};
use crate::model::syntax::fields::{Bounds, Field, Fields, POSITIVE, Places, delta, policy};
use crate::model::{
    Hypothesis, MAX_HYPOTHESES, MAX_PARALLEL, MAX_PROBES, Model, ModelKind, OpenWorld, Probe, Relations, calibration,
    map,
};
use pieces::Pieces;
use probe::Written;

const KEYS: &[&str] = &[
    "name",
    "delta",
    "cost_unit",
    "policy",
    "max_parallel",
    "learn_costs",
    "cross_checks",
    "unlisted",
    "unseen",
    "max_moments",
    "tails",
    "hypotheses",
    "probes",
    "calibration",
];

pub(in crate::model) fn model(file: &str, text: &str) -> Result<(Model, Vec<Diagnostic>), Rejected> {
    in_pieces(file, text, pieces::cut(text).filter(|pieces| !pieces.probes.is_empty()))
}

pub(in crate::model) fn in_pieces(
    file: &str,
    text: &str,
    pieces: Option<Pieces>,
) -> Result<(Model, Vec<Diagnostic>), Rejected> {
    let mut out = Findings::new(file, text);
    if map::is_map(text) {
        let model = toml(text, &mut out).and_then(|root| map::read(&root, &mut out));
        return out.finish(model);
    }
    let root = toml(pieces.as_ref().map_or(text, |pieces| &pieces.rest), &mut out);
    let listing = Listing { text, pieces: pieces.as_ref() };
    let model = root.and_then(|root| read(&Fields::new(&root, 0..0, KEYS, &mut out), listing, &mut out));
    out.finish(model)
}

/// Where a file's probes are: cut out, or else with the rest.
#[derive(Clone, Copy)]
struct Listing<'a> {
    text: &'a str,
    pieces: Option<&'a Pieces>,
}

impl Listing<'_> {
    /// Passes each probe to `visit`, and returns whether all could be read.
    fn each(self, root: &Fields, out: &mut Findings, mut visit: impl FnMut(Field, &mut Findings)) -> bool {
        let mut visit_list = |table: &Fields, was_cut: bool, out: &mut Findings| {
            let listed = table.need("probes", "[{ name = \"ping\", … }]", out)?.list(1, MAX_PROBES, out)?;
            let left = listed.into_iter().filter(|item| !(was_cut && item.node.get_ref().is_table()));
            left.for_each(|item| visit(item, out));
            Some(())
        };
        let Some(pieces) = self.pieces else { return visit_list(root, false, out).is_some() };
        let mut is_whole = root.get("probes").is_none() || visit_list(root, true, out).is_some();
        if is_whole && pieces.probes.len() > MAX_PROBES {
            out.error(&(0..0), format!("there are more than {MAX_PROBES} probes"), "split the model");
            is_whole = false;
        }
        for piece in pieces.probes.iter().take(MAX_PROBES) {
            // An inline table is put in a list of its own.
            let (before, after) = if pieces.are_inline { ("probes=[", "]") } else { ("", "") };
            let text = [before, &self.text[piece.clone()], after].concat();
            out.offset = piece.start.saturating_sub(before.len());
            is_whole &= toml(&text, out)
                .and_then(|table| visit_list(&Fields::new(&table, 0..0, &["probes"], out), false, out))
                .is_some();
        }
        out.offset = 0;
        is_whole
    }
}

fn toml<'a>(text: &'a str, out: &mut Findings) -> Option<DeTable<'a>> {
    let hint =
        "this is not valid TOML; usual causes are curly quotes, a decimal comma, a no-break space or a repeated key";
    let parsed = DeTable::parse(text).map_err(|error| out.error(&error.span().unwrap_or(0..0), error.message(), hint));
    parsed.ok().map(toml::Spanned::into_inner)
}

fn read(root: &Fields, listing: Listing, out: &mut Findings) -> Option<Model> {
    let name = root.need("name", "\"checkout\"", out).and_then(|f| f.name(out));
    let delta = delta(root, out);
    let cost_unit = root.get("cost_unit").and_then(|f| f.name(out)).unwrap_or("seconds");
    let policy = policy(root, out);
    let max_parallel = root.get("max_parallel").and_then(|f| f.count(1, MAX_PARALLEL as u32, out));
    let cross_checks = root.get("cross_checks").and_then(|f| f.count(0, MAX_PROBES as u32, out));
    let learn_costs = root.get("learn_costs").is_some_and(|field| {
        let learn = field.flag(out) == Some(true);
        if learn && cost_unit != "seconds" {
            out.error(&field.span(), "`learn_costs` needs costs in seconds", "remove it, or remove `cost_unit`");
        }
        learn
    });

    let share = Bounds(0.0, 0.9, "a share from 0 to 0.9, like 0.1");
    let unlisted = root.get("unlisted").and_then(|f| f.number(share, out)).filter(|&share| share > 0.0);

    let listed = root.need("hypotheses", "[{ name = \"a\" }, { name = \"b\" }]", out);
    let listed = listed.and_then(|f| f.list(2, MAX_HYPOTHESES, out));
    let (hypotheses, places) = hypotheses(listed.unwrap_or_default(), out);
    let written = probes(root, listing, &places, out);
    // Whatever is wrong with the probes has just been reported.
    let each_probe =
        |visit: &mut dyn FnMut(Field)| _ = listing.each(root, &mut Findings::new("", ""), |item, _| visit(item));
    let calibration =
        root.get("calibration").and_then(|field| calibration::read(field, root, &each_probe, &places, out));
    let mut probes = Vec::new();
    let mut links = Vec::new();
    let mut spans = Vec::new();
    for Written { probe, links: own, place } in written? {
        probes.push(probe);
        links.push(own);
        spans.push(place);
    }
    if calibration.as_ref().is_some_and(|calibration| calibration.holds && calibration.is_first_format) {
        probes.iter_mut().for_each(|probe| probe.likelihoods.follow_outliers());
    }
    let relations = relations(root, Relations::new(&mut probes, &links, places.len(), out), unlisted, out);

    check_separation(&probes, &places, out);
    let mut model = Model {
        name: name?.into(),
        delta: delta?,
        cost_unit: cost_unit.into(),
        policy,
        max_parallel: max_parallel.unwrap_or(1) as usize,
        learn_costs,
        cross_checks: cross_checks.unwrap_or(0) as usize,
        kind: ModelKind::Closed,
        minds_unseen: minds_unseen(root, out) || unlisted.is_some(),
        states_unlisted: root.get("unlisted").is_some(),
        has_usual_states: hypotheses.iter().any(|h| h.all_clear) || probes.iter().any(|p| p.default.is_some()),
        hypotheses,
        probes,
        calibration,
    };
    model.kind = match (relations, unlisted) {
        (Some(relations), _) => ModelKind::Related(relations),
        (None, Some(share)) => ModelKind::Open(OpenWorld::new(&model, share)),
        (None, None) => ModelKind::Closed,
    };
    for (index, (probe, span)) in model.probes.iter().zip(&spans).enumerate() {
        // With `unlisted`, any probe can show an unlisted fault.
        if !probe.likelihoods.separates_any() && unlisted.is_none() && !model.is_related(index) {
            let hint = "it will never be run: give some hypothesis another likelihood, or remove it";
            out.warn(span, format!("probe `{}` separates no hypotheses", probe.name), hint);
        }
    }
    advice::warn(&model, root, &places, out);
    Some(model)
}

fn minds_unseen(root: &Fields, out: &mut Findings) -> bool {
    let Some((field, word)) = root.get("unseen").and_then(|field| Some((field, field.text(out)?))) else {
        return false;
    };
    if !["no_fit", "failure"].contains(&word) {
        out.error(
            &field.span(),
            "`unseen` must be \"no_fit\" or \"failure\"",
            "it says what a value that no entry allows for is",
        );
    }
    word == "no_fit"
}

/// Adds the settings that only a model with related probes has.
fn relations(root: &Fields, found: Option<Relations>, unlisted: Option<f64>, out: &mut Findings) -> Option<Relations> {
    let max_moments = root.get("max_moments").and_then(|f| f.count(1, 1_000_000, out));
    let tails = root.get("tails").and_then(|f| f.number(Bounds(1.0, 1e6, "degrees of freedom, at least 1"), out));
    let Some(mut relations) = found else {
        for field in ["max_moments", "tails"].into_iter().filter_map(|key| root.get(key)) {
            out.warn(&field.span(), format!("`{}` has no effect", field.key), "it is for probes that have `follows`");
        }
        return None;
    };
    relations.max_moments = max_moments.unwrap_or(relations.max_moments);
    relations.tails = tails.unwrap_or(relations.tails);
    relations.unlisted = unlisted.unwrap_or(0.0);
    Some(relations)
}

fn hypotheses<'a>(listed: Vec<Field<'a>>, out: &mut Findings) -> (Vec<Hypothesis>, Places<'a>) {
    let mut hypotheses = Vec::new();
    let mut places = Places::new();
    for item in listed {
        let Some(fields) = item.fields(&["name", "prior", "description", "runbook", "all_clear"], out) else {
            continue;
        };
        let prior = fields.get("prior").and_then(|f| f.number(POSITIVE, out)).unwrap_or(1.0);
        let all_clear = fields.get("all_clear").and_then(|f| f.flag(out)).unwrap_or(false);
        let mut text = |key| fields.get(key).and_then(|f| f.text(out)).unwrap_or("").into();
        let description = text("description");
        let runbook = text("runbook");
        let Some(field) = fields.need("name", "\"cache_down\"", out) else { continue };
        let Some(name) = field.name(out) else { continue };
        if places.contains_key(name) {
            out.error(&field.span(), format!("duplicate hypothesis `{name}`"), "rename or remove one");
            continue;
        }
        places.insert(name, field.span());
        hypotheses.push(Hypothesis {
            name: name.into(),
            prior,
            log_prior: prior.ln(),
            description,
            runbook,
            all_clear,
        });
    }
    let total: f64 = hypotheses.iter().map(|h| h.prior).sum();
    hypotheses.iter_mut().for_each(|h| (h.prior, h.log_prior) = (h.prior / total, h.log_prior - total.ln()));
    (hypotheses, places)
}

/// Reads every probe, so that all errors are found, and returns them only if all are whole.
fn probes(root: &Fields, listing: Listing, places: &Places, out: &mut Findings) -> Option<Vec<Written>> {
    let mut names = FxHashSet::default();
    let mut probes = Vec::new();
    let is_whole = listing.each(root, out, |item, out| probes.push(probe::probe(item, places, &mut names, out)));
    probes.into_iter().collect::<Option<_>>().filter(|_| is_whole)
}

/// The paper's A2: some probe must tell each pair of hypotheses apart.
fn check_separation(probes: &[Probe], places: &Places, out: &mut Findings) {
    let mut first_with = FxHashMap::default();
    for (index, (name, place)) in places.iter().enumerate() {
        let signature: Vec<u16> = probes.iter().map(|probe| probe.likelihoods.class(index)).collect();
        let twin = *first_with.entry(signature).or_insert(name);
        if twin != name {
            let hint = "give them different likelihoods under some probe, or merge them";
            out.error(place, format!("no probe separates `{twin}` from `{name}`"), hint);
        }
    }
}
