//! The ways in which a component can fail, and what each does to a check.

use std::sync::LazyLock;

use serde::{Deserialize, Serialize};

use super::readings::{CheckState, SIZES, STATES};
use super::{Check, Tie};

/// Each mode, with each extent.
pub const VARIANTS: usize = Extent::ALL.len() * Mode::ALL.len();

/// The chance that a fault shows on a check that it may or may not show on.
const MAY_SHOW: f64 = 0.5;
const MAY_SHOW_IF_CONTAINED: f64 = 0.2;
const MAY_SHOW_IF_NARROW: f64 = 0.002;
/// The share of faults that are narrow, in a component with several checks.
const NARROW: f64 = 0.3;

/// How widely a fault shows. It is drawn once for all checks, so that many passes count little more
/// against a fault than a few do.
#[derive(Debug, Clone, Copy, PartialEq)]
enum Extent {
    Plain,
    /// Even deep checks may pass, thanks to a retry, a cache, or a limit for slowness that is too high.
    Contained,
    /// The component's other checks pass.
    Narrow,
}

impl Extent {
    const ALL: [Self; 3] = [Self::Plain, Self::Contained, Self::Narrow];
}

fn split(variant: usize) -> (Mode, Extent) {
    (Mode::ALL[variant / Extent::ALL.len()], Extent::ALL[variant % Extent::ALL.len()])
}

#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub enum Mode {
    Failing,
    Hanging,
    Flaky,
    SlowAtTimes,
    Slow(u8),
}

/// A mode, as a verdict words it.
#[derive(Debug, Clone, Copy, PartialEq, Eq, Serialize, Deserialize)]
#[serde(rename_all = "lowercase")]
pub enum How {
    Down,
    Flaky,
    Slow,
}

#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub struct Fault {
    pub component: u16,
    /// The check of its own that surely shows it. Its others may. `None` if it has none.
    pub witness: Option<u16>,
    /// Below [`VARIANTS`].
    pub variant: u8,
}

/// How a check stands to a fault.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub enum Role {
    Witness,
    /// Another check of the same component.
    Beside,
    /// These two are checks of a component that cannot work without it.
    Deep,
    Shallow,
    Partial,
    Optional,
}

/// The chance of each state of a check.
#[derive(Debug, Clone, Copy)]
pub struct Spread(pub [f64; STATES]);

impl Mode {
    pub const ALL: [Self; 4 + SIZES] = [
        Self::Failing,
        Self::Hanging,
        Self::Flaky,
        Self::SlowAtTimes,
        Self::Slow(0),
        Self::Slow(1),
        Self::Slow(2),
        Self::Slow(3),
        Self::Slow(4),
    ];

    pub(super) fn of(variant: usize) -> Self {
        split(variant).0
    }

    pub fn how(self) -> How {
        match self {
            Self::Failing | Self::Hanging => How::Down,
            Self::Flaky => How::Flaky,
            Self::SlowAtTimes | Self::Slow(_) => How::Slow,
        }
    }

    /// Its share of all faults, and the share of those that are contained.
    fn shares(self) -> (f64, f64) {
        match self {
            Self::Failing => (0.45, 0.01),
            Self::Hanging => (0.12, 0.01),
            Self::Flaky => (0.2, 0.02),
            Self::SlowAtTimes => (0.03, 0.1),
            Self::Slow(_) => (0.2 / SIZES as f64, 0.1),
        }
    }

    /// The states of its witness, with weights. The first is the typical one.
    fn own(self) -> Vec<(CheckState, f64)> {
        match self {
            Self::Failing => vec![(CheckState::FAILING, 1.0)],
            Self::Hanging => vec![(CheckState::HANGING, 1.0)],
            Self::Flaky => flaky(1.0).collect(),
            Self::SlowAtTimes => vec![(CheckState::SLOW_AT_TIMES, 1.0)],
            Self::Slow(size) => vec![(CheckState::slow(size.into()), 1.0)],
        }
    }

    /// The states that it can put a dependent's check in, with weights. Slowness explains only slowness,
    /// of at most one size more: a caller may wait for it a few times over, and not a hundred.
    fn passed_on(self, tie: Tie) -> Vec<(CheckState, f64)> {
        let slow_up_to = |most: usize, weight: f64| {
            let sizes = (0..=most.min(SIZES - 1)).map(CheckState::slow);
            sizes.chain([CheckState::SLOW_AT_TIMES]).map(move |state| (state, weight))
        };
        let down = |failing: f64, hanging: f64| [(CheckState::FAILING, failing), (CheckState::HANGING, hanging)];
        match (self, tie) {
            (Self::Slow(size), _) => {
                let size = usize::from(size);
                let larger = if size + 1 < SIZES { CheckState::slow(size + 1) } else { CheckState::HANGING };
                let at_times = (CheckState::SLOW_AT_TIMES, if tie == Tie::Partial { 2.0 } else { 0.0 });
                let likely = [(CheckState::slow(size), 1.0), at_times].into_iter();
                let larger = (larger != CheckState::HANGING || tie == Tie::Vital).then_some((larger, 0.5));
                // Several waits for it may pass a caller's timeout.
                let hanging = (size + 2 == SIZES && tie == Tie::Vital).then_some((CheckState::HANGING, 0.1));
                likely.chain(larger).chain(hanging).chain(slow_up_to(size, 0.03)).collect()
            }
            (Self::SlowAtTimes, _) => slow_up_to(SIZES, 0.03).chain([(CheckState::SLOW_AT_TIMES, 1.0)]).collect(),
            (_, Tie::None | Tie::Optional) => slow_up_to(SIZES, 1.0).collect(),
            (_, Tie::Partial) => flaky(1.0).chain(slow_up_to(SIZES, 0.1)).collect(),
            (Self::Failing, Tie::Vital) => {
                down(1.0, 0.1).into_iter().chain(flaky(0.02)).chain(slow_up_to(SIZES, 0.002)).collect()
            }
            (Self::Hanging, Tie::Vital) => {
                down(1.0, 1.0).into_iter().chain(flaky(0.04)).chain(slow_up_to(SIZES, 0.004)).collect()
            }
            (Self::Flaky, Tie::Vital) => flaky(1.0).chain(down(0.04, 0.01)).chain(slow_up_to(SIZES, 0.005)).collect(),
        }
    }

    fn effect(self, role: Role, extent: Extent) -> Spread {
        let is_contained = extent == Extent::Contained;
        let may_show = if is_contained { MAY_SHOW_IF_CONTAINED } else { MAY_SHOW };
        let (states, shows) = match role {
            Role::Witness => (self.own(), 1.0),
            Role::Beside if extent == Extent::Narrow => (self.passed_on(Tie::Vital), MAY_SHOW_IF_NARROW),
            Role::Beside => (self.passed_on(Tie::Vital), MAY_SHOW),
            Role::Deep if !is_contained => (self.passed_on(Tie::Vital), 1.0),
            Role::Deep | Role::Shallow => (self.passed_on(Tie::Vital), may_show),
            Role::Partial => (self.passed_on(Tie::Partial), may_show),
            Role::Optional => (self.passed_on(Tie::Optional), MAY_SHOW_IF_CONTAINED),
        };
        let (total, mut spread) = (states.iter().map(|(_, weight)| weight).sum::<f64>(), [0.0; STATES]);
        states.into_iter().for_each(|(state, weight)| spread[state.0] += shows * weight / total);
        spread[CheckState::PASSING.0] = 1.0 - shows;
        Spread(spread)
    }
}

fn flaky(weight: f64) -> impl Iterator<Item = (CheckState, f64)> {
    let states =
        [(CheckState::FAILING_RARELY, 0.55), (CheckState::FAILING_OFTEN, 0.4), (CheckState::SLOW_AND_FAILING, 0.05)];
    states.into_iter().map(move |(state, share)| (state, share * weight))
}

impl How {
    pub fn name(self) -> &'static str {
        match self {
            Self::Down => "down",
            Self::Flaky => "flaky",
            Self::Slow => "slow",
        }
    }
}

impl Fault {
    pub fn component(self) -> usize {
        self.component.into()
    }

    pub fn mode(self) -> Mode {
        Mode::of(self.variant.into())
    }

    /// The share of a component's faults that are of `variant`, given whether it has several checks.
    pub(super) fn share(variant: usize, has_several: bool) -> f64 {
        let (mode, extent) = split(variant);
        let ((share, contained), narrow) = (mode.shares(), if has_several { NARROW } else { 0.0 });
        match extent {
            Extent::Plain => share * (1.0 - contained - narrow),
            Extent::Contained => share * contained,
            Extent::Narrow => share * narrow,
        }
    }

    /// Whether this fault, through `tie`, can make a component look just as `mode` would.
    pub(super) fn can_mimic(self, tie: Tie, mode: Mode) -> bool {
        let typical = |mode: Mode| {
            Role::Witness.effect(Extent::ALL.len() * Mode::ALL.iter().take_while(|&&other| other != mode).count())
        };
        let Some(role) = Role::above(tie, false) else { return false };
        typical(mode).0.iter().zip(role.effect(self.variant.into()).0).all(|(&own, passed)| own == 0.0 || passed > 0.0)
    }
}

impl Role {
    pub const ALL: [Self; 6] = [Self::Witness, Self::Beside, Self::Deep, Self::Shallow, Self::Partial, Self::Optional];

    /// The role of a check on another component than the faulty one.
    #[inline]
    pub fn above(tie: Tie, is_deep: bool) -> Option<Self> {
        match tie {
            Tie::None => None,
            Tie::Optional => Some(Self::Optional),
            Tie::Partial => Some(Self::Partial),
            Tie::Vital => Some(if is_deep { Self::Deep } else { Self::Shallow }),
        }
    }

    #[inline]
    pub(super) fn of(index: usize, check: &Check, fault: Fault, tie: Tie) -> Option<Self> {
        match fault.component() == check.component {
            true if fault.witness == Some(index as u16) => Some(Self::Witness),
            true => Some(Self::Beside),
            false => Self::above(tie, check.is_deep),
        }
    }

    /// What a fault of `variant` does to a check in this role.
    #[inline]
    pub fn effect(self, variant: usize) -> &'static Spread {
        static EFFECTS: LazyLock<[[Spread; VARIANTS]; Role::ALL.len()]> = LazyLock::new(|| {
            Role::ALL.map(|role| std::array::from_fn(|variant| split(variant).0.effect(role, split(variant).1)))
        });
        &EFFECTS[self as usize][variant]
    }
}

impl Spread {
    pub const PASSING: Self = {
        let mut chances = [0.0; STATES];
        chances[CheckState::PASSING.0] = 1.0;
        Self(chances)
    };

    /// The more severe of two independent effects.
    #[inline]
    pub fn worse(&self, other: &Self) -> Self {
        let (mut own_below, mut other_below) = (0.0, 0.0);
        Self(std::array::from_fn(|state| {
            let chance = self.0[state] * (other_below + other.0[state]) + own_below * other.0[state];
            (own_below, other_below) = (own_below + self.0[state], other_below + other.0[state]);
            chance
        }))
    }
}
