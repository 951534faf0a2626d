//! The last step of admission, which puts flows into force at all their ports or at none.

use std::collections::BTreeMap;

use qos_core::{FlowId, Port, Proposal, Share, Ties};

use super::PathError;

/// What a flow needs of one port.
#[derive(Clone, Copy)]
pub(super) enum Claim {
    Own(Proposal),
    /// A part of what a core port keeps for all its flows.
    Share(Share),
}

/// Puts each claim on a port into force with its ties, and returns their handles. If a share does
/// not fit, every proposal is retracted instead.
pub(super) fn confirm_all<P>(
    ports: &mut [Port<P>],
    claims: &[(usize, Claim)],
    ties: impl Iterator<Item = Ties>,
) -> Result<Vec<(usize, FlowId)>, PathError> {
    let mut shares = BTreeMap::<usize, Vec<Share>>::new();
    for &(port, claim) in claims {
        if let Claim::Share(share) = claim {
            shares.entry(port).or_default().push(share);
        }
    }
    for (port, shares) in shares {
        let fits = ports[port].check_transit(&shares).map_err(PathError::at(port));
        fits.inspect_err(|_| retract_all(ports, claims))?;
    }
    let confirm = |(&(port, claim), ties): (&(usize, Claim), Ties)| match claim {
        Claim::Own(proposal) => Ok((port, ports[port].confirm(proposal, ties))),
        Claim::Share(share) => {
            Ok((port, ports[port].reserve_transit(share).map_err(PathError::at(port))?))
        }
    };
    claims.iter().zip(ties).map(confirm).collect()
}

pub(super) fn retract_all<P>(ports: &mut [Port<P>], claims: &[(usize, Claim)]) {
    for &(port, claim) in claims {
        if let Claim::Own(proposal) = claim {
            ports[port].retract(proposal);
        }
    }
}
