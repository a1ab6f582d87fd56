//! Lets a route of ours forward to a link-local neighbour.
//!
//! bgpd would look for a link-local next hop on the interface of our session. So each such
//! neighbour gets a stand-in address, with a kernel route over which zebra resolves it. That route
//! carries no traffic by itself, so one that a crash leaves behind does no harm.

use std::{
    collections::{BTreeMap, BTreeSet},
    net::{IpAddr, Ipv6Addr},
};

use anyhow::Result;
use routewarden_core::{Link, Prefix};
use routewarden_driver::kernel::Kernel;

/// In the discard prefix of RFC 6666, clear of the hook's own address.
const FIRST: Ipv6Addr = Ipv6Addr::new(0x100, 0, 0, 0, 0, 0x157, 0, 0);

#[derive(Default)]
pub struct StandIns {
    numbers: BTreeMap<Link, u32>,
    /// The prefixes of ours that forward by each.
    users: BTreeMap<Prefix, Link>,
    /// The routes that are in the kernel. `None` until those of an earlier run have been removed.
    present: Option<BTreeSet<Link>>,
}

impl StandIns {
    pub fn address(&self, link: Link) -> Option<IpAddr> {
        Some(Ipv6Addr::from_bits(FIRST.to_bits() + u128::from(*self.numbers.get(&link)?)).into())
    }

    /// Call this before the prefix's route is sent.
    pub async fn provide(&mut self, kernel: &Kernel, prefix: Prefix, link: Link) -> Result<()> {
        if self.present.is_none() {
            Self::remove_all(kernel).await?;
        }
        let next = self.numbers.len() as u32;
        self.numbers.entry(link).or_insert(next);
        // The kernel drops the route when its interface goes down, so it is added each time.
        if let Some(address) = self.address(link) {
            kernel.add_on_link(Prefix::host(address), link).await?;
        }
        self.present.get_or_insert_default().insert(link);
        self.users.insert(prefix, link);
        Ok(())
    }

    pub fn release(&mut self, prefix: Prefix) {
        self.users.remove(&prefix);
    }

    pub async fn remove_unused(&mut self, kernel: &Kernel) -> Result<()> {
        let used: BTreeSet<&Link> = self.users.values().collect();
        let present = self.present.iter_mut();
        let unused: Vec<Link> =
            present.flat_map(|it| it.extract_if(.., |link| !used.contains(link))).collect();
        for address in unused.into_iter().filter_map(|link| self.address(link)) {
            kernel.remove(Prefix::host(address)).await?;
        }
        Ok(())
    }

    /// Those of this run or another.
    pub async fn remove_all(kernel: &Kernel) -> Result<()> {
        let range = Prefix::truncating(FIRST.into(), 96)?;
        for prefix in kernel.ours().await?.into_iter().filter(|prefix| range.contains(*prefix)) {
            kernel.remove(prefix).await?;
        }
        Ok(())
    }
}
