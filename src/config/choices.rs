//! Values that are one word out of a few.

use super::value::{FromSetting, folded};
use crate::alternator::{Affinity, Placement};
use crate::balance::LoadSignal;
use crate::call::Replay;
use crate::transport::Protocol;

macro_rules! choices {
    ($type:ty { $($first:literal $(| $other:literal)* => $variant:ident),* $(,)? }) => {
        impl FromSetting for $type {
            const FORM: &'static str = "CHOICE";

            fn from_setting(text: &str) -> Result<Self, String> {
                let word = folded(text);
                $(if [$first $(, $other)*].iter().any(|name| folded(name) == word) {
                    return Ok(Self::$variant);
                })*
                Err(format!("expected one of {}", [$($first),*].join(", ")))
            }
        }
    };
}

#[derive(Clone, Copy, PartialEq, Eq)]
pub(super) enum StrategyName {
    RoundRobin,
    LeastLoaded,
    LeastLatency,
    Ring,
    CacheAware,
}

#[derive(Clone, Copy)]
pub(super) enum Codec {
    Off,
    Gzip,
    Deflate,
}

choices!(StrategyName {
    "round-robin" => RoundRobin,
    "least-loaded" => LeastLoaded,
    "least-latency" => LeastLatency,
    "ring" => Ring,
    "cache-aware" => CacheAware,
});
choices!(Codec {
    "gzip" | "true" | "on" => Gzip,
    "deflate" => Deflate,
    "off" | "false" | "none" => Off,
});
choices!(LoadSignal { "in-flight" => InFlight, "occupancy" => Occupancy });
choices!(Replay {
    "never" => Never,
    "reads" => Reads,
    "idempotent" => Idempotent,
    "always" => Always,
});
choices!(Affinity {
    "none" | "off" | "false" => None,
    "read-modify-write" | "rmw" => ReadModifyWrite,
    "any-write" => AnyWrite,
});
choices!(Placement { "ring" => Ring, "official" => Official, "python" => Python });
#[cfg(feature = "http2")]
choices!(Protocol { "http1" | "http/1.1" => Http1, "http2" | "http/2" | "h2" => Http2, "auto" => Auto });
#[cfg(not(feature = "http2"))]
choices!(Protocol { "http1" | "http/1.1" => Http1 });
