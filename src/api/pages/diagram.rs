//! The geometry of a map's drawing: callers above what they depend on.

use crate::api::outline::{self, Outline};
use crate::protocol::{Component, ComponentStatus};

/// A box and the room that it takes, in the units of the SVG's view box.
const BOX: (usize, usize) = (148, 44);
const CELL: (usize, usize) = (164, 84);
/// A wider layer is folded into several rows.
const COLUMNS: usize = 6;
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
}

pub struct Edge {
    pub curve: String,
    pub link: &'static str,
    pub on_path: bool,
}

impl Diagram {
    /// `None` for a model that is not a map.
    pub fn new(components: &[Component]) -> Option<Self> {
        let outline = Outline::new(components);
        let rows = rows(&outline);
        let width = CELL.0 * rows.iter().map(Vec::len).max()?;
        let mut places = vec![(0, 0); components.len()];
        for (row, members) in rows.iter().enumerate() {
            let left = (width - CELL.0 * members.len() + CELL.0 - BOX.0) / 2;
            members.iter().enumerate().for_each(|(column, &c)| places[c] = (left + CELL.0 * column, 4 + CELL.1 * row));
        }
        let shown = || rows.iter().flatten().copied();
        let edge = |from: usize, (to, link): (usize, &'static str)| Edge {
            curve: curve(places[from], places[to]),
            link,
            on_path: components[from].on_path && components[to].on_path,
        };
        let mut edges: Vec<Edge> =
            shown().flat_map(|from| outline.below(from).into_iter().map(move |to| edge(from, to))).collect();
        edges.sort_by_key(|edge| edge.on_path);
        let nodes = shown().map(|index| node(&components[index], places[index])).collect();
        Some(Self { width, height: CELL.1 * (rows.len() - 1) + BOX.1 + 8, nodes, edges, rest: outline.rest() })
    }
}

fn node(component: &Component, (x, y): (usize, usize)) -> Node {
    let ((sign, words), name) = (outline::label(component), component.name.clone());
    let short: String = match name.chars().count() > NAME_CHARS {
        true => name.chars().take(NAME_CHARS - 1).chain(['…']).collect(),
        false => name.clone(),
    };
    let words = if component.is_symptom { format!("alerted; {words}") } else { words };
    Node { x, y, name, title: format!("{sign} {short}"), words, status: component.status() }
}

/// From the bottom of one box to the top of another. In a cycle it leads up, from the top and off centre.
fn curve(from: (usize, usize), to: (usize, usize)) -> String {
    let (shift, y1, y2) = if from.1 < to.1 { (0, from.1 + BOX.1, to.1) } else { (24, from.1, to.1 + BOX.1) };
    let (x1, x2, middle) = (from.0 + BOX.0 / 2 + shift, to.0 + BOX.0 / 2 + shift, y1.midpoint(y2));
    format!("M{x1},{y1} C{x1},{middle} {x2},{middle} {x2},{y2}")
}

/// Each shown component is one layer below its lowest caller. Within a layer they keep the order of a
/// walk from the top, which puts each near its callers.
fn rows(outline: &Outline) -> Vec<Vec<usize>> {
    let count = outline.components.len();
    let (mut entered, mut left, mut is_entered) = (Vec::new(), Vec::new(), vec![false; count]);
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
    let (mut depths, mut is_placed) = (vec![0; count], vec![false; count]);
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
