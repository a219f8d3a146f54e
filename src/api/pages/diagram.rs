//! The geometry of a map's drawing: callers above what they depend on.

use crate::protocol::{Component, ComponentStatus};
use crate::report::outline::{self, Outline};

/// A box and the room that it takes, in the units of the SVG's view box.
const BOX: (usize, usize) = (164, 44);
const CELL: (usize, usize) = (176, 84);
/// A wider layer is folded into several rows.
const COLUMNS: usize = 6;
/// In pixels. Room for the border of a box at the edge.
const MARGIN: usize = 4;
/// What fits in a box.
const NAME_CHARS: usize = 16;

pub struct Diagram {
    pub width: usize,
    pub height: usize,
    pub nodes: Vec<Node>,
    /// Those on a path come last, and so lie on top.
    pub edges: Vec<Edge>,
    pub rest: Option<String>,
}

pub struct Node {
    pub x: usize,
    pub y: usize,
    pub name: String,
    /// The sign and as much of the name as fits.
    pub title: String,
    pub words: String,
    pub status: ComponentStatus,
    pub is_suspect: bool,
}

pub struct Edge {
    pub curve: String,
    pub link: &'static str,
    pub on_path: bool,
    /// It closes a cycle, and so needs an arrow. Its curve is still written from the top.
    pub leads_up: bool,
}

impl Diagram {
    /// `None` for a model that is not a map.
    pub fn new(components: &[Component]) -> Option<Self> {
        let outline = Outline::new(components);
        let rows = rows(&outline);
        let width = CELL.0 * rows.iter().map(Vec::len).max()?;
        let lefts: Vec<usize> = rows.iter().map(|members| (width - CELL.0 * members.len()) / 2).collect();
        let mut places = vec![(0, 0); components.len()];
        for (row, members) in rows.iter().enumerate() {
            let left = lefts[row] + (CELL.0 - BOX.0) / 2;
            members
                .iter()
                .enumerate()
                .for_each(|(column, &c)| places[c] = (left + CELL.0 * column, MARGIN + CELL.1 * row));
        }
        let shown = || rows.iter().flatten().copied();
        let edge = |from: usize, (to, link): (usize, &'static str)| Edge {
            curve: curve(places[from], places[to], &lefts),
            leads_up: places[from].1 >= places[to].1,
            link,
            on_path: components[from].on_path && components[to].on_path,
        };
        let mut edges: Vec<Edge> =
            shown().flat_map(|from| outline.below(from).into_iter().map(move |to| edge(from, to))).collect();
        edges.sort_by_key(|edge| edge.on_path);
        let nodes = shown().map(|index| node(&components[index], outline.name(index), places[index])).collect();
        Some(Self { width, height: CELL.1 * (rows.len() - 1) + BOX.1 + 2 * MARGIN, nodes, edges, rest: outline.rest() })
    }
}

fn node(component: &Component, name: String, (x, y): (usize, usize)) -> Node {
    let (sign, words) = outline::label(component);
    let short: String = match name.chars().count() > NAME_CHARS {
        true => name.chars().take(NAME_CHARS - 1).chain(['…']).collect(),
        false => name.clone(),
    };
    let words = if component.is_symptom { format!("alerted; {words}") } else { words };
    Node {
        x,
        y,
        name,
        title: format!("{sign} {short}"),
        words,
        status: component.status(),
        is_suspect: component.is_suspect,
    }
}

/// In pixels. It keeps a line that leads up apart from the one that leads down.
const OFF_CENTRE: usize = 24;

/// From the bottom of one box to the top of another, passing each row between through its nearest gap.
/// `lefts` are where the rows' cells begin. In a cycle it leads up, and runs off centre.
fn curve(from: (usize, usize), to: (usize, usize), lefts: &[usize]) -> String {
    let (upper, lower, shift) = if from.1 < to.1 { (from, to, 0) } else { (to, from, OFF_CENTRE) };
    let [start, end] = [upper.0, lower.0].map(|x| x + BOX.0 / 2 + shift);
    let mut x = start;
    let mut y = upper.1 + BOX.1;
    let mut curve = format!("M{x},{y}");
    for (row, left) in lefts.iter().enumerate().take(lower.1 / CELL.1 + 1).skip(upper.1 / CELL.1 + 1) {
        let top = MARGIN + CELL.1 * row;
        let is_last = row == lower.1 / CELL.1;
        let gap = (x.midpoint(end) + CELL.0 + CELL.0 / 2 - left % CELL.0) / CELL.0 * CELL.0 + left % CELL.0;
        let next = if is_last { end } else { gap.saturating_sub(CELL.0).max(1) };
        let middle = y.midpoint(top);
        curve = format!("{curve} C{x},{middle} {next},{middle} {next},{top}");
        x = next;
        y = top + BOX.1;
        curve.extend((!is_last).then(|| format!(" V{y}")));
    }
    curve
}

/// Each shown component is one layer below its lowest caller. Within a layer they keep the order of a
/// walk from the top, which puts each near its callers.
fn rows(outline: &Outline) -> Vec<Vec<usize>> {
    let count = outline.components.len();
    let mut entered = Vec::new();
    let mut left = Vec::new();
    let mut is_entered = vec![false; count];
    let mut stack: Vec<(usize, bool)> = outline.roots().into_iter().rev().map(|root| (root, false)).collect();
    while let Some((current, is_done)) = stack.pop() {
        if is_done {
            left.push(current);
        } else if !std::mem::replace(&mut is_entered[current], true) {
            entered.push(current);
            stack.push((current, true));
            stack.extend(outline.below(current).into_iter().rev().map(|(other, _)| (other, false)));
        }
    }
    // Callers come first in this order, except along the links that close a cycle.
    let mut depths = vec![0; count];
    let mut is_placed = vec![false; count];
    for &current in left.iter().rev() {
        is_placed[current] = true;
        for (other, _) in outline.below(current).into_iter().filter(|&(other, _)| !is_placed[other]) {
            depths[other] = depths[other].max(depths[current] + 1);
        }
    }
    entered.sort_by_key(|&component| depths[component]);
    let layers = entered.chunk_by(|&a, &b| depths[a] == depths[b]);
    layers.flat_map(|layer| layer.chunks(COLUMNS)).map(<[usize]>::to_vec).collect()
}
