//! One connection to BIRD, as a [`Speaker`].

use std::{
    collections::BTreeSet,
    path::PathBuf,
    time::{Duration, SystemTime},
};

use anyhow::{Context, Result, anyhow, bail};
use async_trait::async_trait;
use routewarden_core::{
    Asn, Audience, Event, GuardReach, Injection, LargeCommunity, Prefix, RouteKey, Session,
};
use routewarden_speaker::{
    About, Change, Configured, Failure, Feed, Guard, Health, Inspection, Lack, Notice, Refused,
    RouterSettings, Speaker,
    bgp::{self, BgpSession, Peering},
    kernel::Kernel,
    opposite_of_role, spawn_reader, tags,
};
use tokio::{
    task::{JoinSet, block_in_place},
    time::{Instant, sleep},
};

use crate::{
    accepted::Accepted,
    config::Config,
    control::{self, Control},
    files::{self, Generated},
    filtered::{Filtered, POLL},
    generate, hook,
    listing::Listing,
    protocols::{self, Protocol, Registry},
};

const RTR_PATIENCE: Duration = Duration::from_secs(30);

pub struct Connection {
    settings: RouterSettings,
    control: Control,
    about: About,
    config_path: PathBuf,
    /// BIRD's last reconfiguration, as it prints it, and what is wrong with the hook as of then.
    verified: Option<(String, Option<String>)>,
    /// The time of the newest file that BIRD is known to have read.
    read_files: Option<SystemTime>,
    protocols: Vec<Protocol>,
    registry: Registry,
    /// The guard that BIRD has, and one that it would not take.
    loaded: Option<Generated>,
    refused: Option<Refused<Generated>>,
    session: Option<BgpSession>,
    kernel: Option<Kernel>,
    tasks: JoinSet<()>,
}

impl Connection {
    pub async fn open(settings: &RouterSettings) -> Result<Self> {
        let mut control = Control::connect(settings.socket(control::DEFAULT_SOCKET)?).await?;
        let mut config_path = None;
        // The only command that names the file. It changes nothing, and may well find a fault.
        _ = control
            .ask("configure check", |_, line| {
                config_path =
                    config_path.take().or(line.strip_prefix("Reading configuration from ").map(PathBuf::from))
            })
            .await?;
        let config_path = config_path
            .context("BIRD does not name its configuration file: is its control socket restricted?")?;
        let config = block_in_place(|| Config::read(&config_path))?;
        let protocols = protocols::list(&mut control).await?;
        let speaking = protocols.iter().find(|protocol| protocol.is_ours()).or(protocols.first());
        let mut warnings = config.warnings();
        if settings.log_refused && !control.version.starts_with("2.") {
            warnings.push("`log_refused` has no effect, as only BIRD 2 can echo its log".into());
        }
        let about = About {
            version: control.version.clone(),
            asn: speaking.map_or(Asn::ZERO, |protocol| protocol.session.local_asn),
            guard: GuardReach::Everything,
            multipath: config.merges_paths(),
            refreshes_itself: true,
            drifts: false,
            warnings,
        };
        Ok(Connection {
            settings: settings.clone(),
            control,
            about,
            config_path,
            verified: None,
            read_files: None,
            protocols,
            registry: Registry::default(),
            loaded: None,
            refused: None,
            session: None,
            kernel: settings.kernel.then(Kernel::open).transpose()?,
            tasks: JoinSet::new(),
        })
    }

    /// When BIRD last read its configuration: as it prints that and, if it can be read, as a time.
    async fn reconfigured(&mut self) -> Result<(String, Option<SystemTime>)> {
        let status = self.control.text("show status").await?;
        let after = |head| status.lines().find_map(|line| line.strip_prefix(head)).unwrap_or_default();
        let (now, then) = (after("Current server time is "), after("Last reconfiguration on "));
        let times = now.parse::<jiff::civil::DateTime>().ok().zip(then.parse::<jiff::civil::DateTime>().ok());
        let age = times.and_then(|(now, then)| Duration::try_from(now.duration_since(then)).ok());
        Ok((then.into(), age.and_then(|age| SystemTime::now().checked_sub(age))))
    }

    /// The configuration on disk, if it is the one that BIRD runs.
    fn running_config(&mut self, reconfigured: Option<SystemTime>) -> Result<Config> {
        let config = block_in_place(|| Config::read(&self.config_path))?;
        // BIRD's clock stands still while it is busy.
        let slack = Duration::from_millis(500);
        match (&config.newest, reconfigured) {
            // A file from the future, or one that was old enough before, shows only that the clock was set back.
            (Some((changed, path)), Some(read))
                if (read + slack..SystemTime::now() + slack).contains(changed)
                    && self.read_files != Some(*changed) =>
            {
                bail!("{} has changed since BIRD read it: run `birdc configure`", path.display())
            }
            (newest, _) => {
                self.read_files = newest.as_ref().map(|(changed, _)| *changed);
                Ok(config)
            }
        }
    }

    /// What is wrong with the hook, if anything. The files are read again only after a reconfiguration.
    async fn hook_fault(&mut self) -> Result<Option<String>> {
        let (stamp, time) = self.reconfigured().await?;
        if self.verified.as_ref().is_none_or(|(known, _)| *known != stamp) {
            let fault = self
                .running_config(time)
                .and_then(|config| config.verify())
                .err()
                .map(|error| format!("{error:#}"));
            self.verified = Some((stamp, fault));
            self.refused = None;
        }
        Ok(self.verified.as_ref().and_then(|(_, fault)| fault.clone()))
    }

    /// Has BIRD load a guard. If it will not, the files go back to what they were.
    async fn load(&mut self, new: &Generated) -> Result<Result<()>> {
        let (_, time) = self.reconfigured().await?;
        let on_disk =
            block_in_place(|| Config::read(&self.config_path)).ok().and_then(|config| config.generated_in);
        let Some(directory) = on_disk else {
            return Ok(if *new == Generated::default() {
                Ok(())
            } else {
                Err(anyhow!("the hook is not in BIRD's files"))
            });
        };
        let old = Generated::read(&directory);
        // After a crash, BIRD may not have read the files, and a `configure` with no change costs little.
        if old == *new && *new == Generated::default() {
            return Ok(Ok(()));
        }
        // `configure` would also load whatever the operator is in the middle of editing.
        let mut outcome = self
            .running_config(time)
            .and_then(|_| block_in_place(|| new.write(&directory, &self.config_path)));
        for command in ["configure check", "configure"] {
            if outcome.is_ok() {
                outcome = self
                    .control
                    .ask(command, |_, _| {})
                    .await?
                    .map_err(|refusal| anyhow!("BIRD refuses the guard: {refusal}"));
            }
        }
        if outcome.is_err() && Generated::read(&directory) != old {
            block_in_place(|| old.write(&directory, &self.config_path))?;
        } else if outcome.is_ok() && old.tables != new.tables && !new.tables.is_empty() {
            self.wait_for_vrps().await?;
        }
        Ok(outcome)
    }

    async fn wait_for_vrps(&mut self) -> Result<()> {
        let deadline = Instant::now() + RTR_PATIENCE;
        while !self
            .control
            .text(&format!("show protocols {}", generate::RTR))
            .await
            .unwrap_or_default()
            .contains("Established")
        {
            anyhow::ensure!(Instant::now() < deadline, "BIRD does not fetch the VRPs from our RTR server");
            sleep(POLL).await;
        }
        Ok(())
    }

    /// BIRD 3 cannot echo its log.
    fn logs_refused(&self) -> bool {
        self.settings.log_refused && self.about.version.starts_with("2.")
    }

    fn neighbors(&self) -> Vec<Session> {
        let theirs = self.protocols.iter().filter(|protocol| !protocol.is_ours());
        theirs.map(|protocol| Session { router_id: 0, ..protocol.session }).collect()
    }

    /// The tags that keep a copy from where its source would not go.
    fn source_tags(&self, injection: &Injection) -> Option<LargeCommunity> {
        let source = self
            .registry
            .session(injection.source.filter(|_| injection.audience != Audience::Nobody)?.session)?;
        let reflects = self.protocols.iter().any(|protocol| protocol.reflector_client && !protocol.is_ours());
        if source.is_internal() {
            (!reflects).then_some(tags::REFLECTED)
        } else {
            Some(tags::except(source.asn))
        }
    }
}

#[async_trait]
impl Speaker for Connection {
    fn about(&self) -> &About {
        &self.about
    }

    fn configured(&self) -> Vec<Configured> {
        // BIRD shows a role only while its session is up.
        let config = Config::read(&self.config_path).unwrap_or_default();
        let external =
            self.protocols.iter().filter(|protocol| !protocol.is_ours() && !protocol.session.is_internal());
        let entry = |Protocol { name, session, .. }: &Protocol| Configured {
            asn: session.asn,
            address: Some(session.address),
            relationship: config.local_role(name).and_then(opposite_of_role),
        };
        external.map(entry).collect()
    }

    fn lacks(&self) -> Option<Lack> {
        let directory = Config::read(&self.config_path).ok()?.generated_in?;
        let error = files::try_writing(&directory).err()?;
        Some(Lack {
            what: format!("the right to write the guard in {}: {error}", directory.display()),
            fix: "keep the hook in /etc/bird/routewarden/, owned by this user and with the group bird".into(),
        })
    }

    async fn check(&mut self) -> Result<Health> {
        let before = (self.neighbors(), self.verified.clone());
        self.protocols = protocols::list(&mut self.control).await?;
        if let Some(fault) = self.hook_fault().await? {
            self.loaded = None;
            return Ok(Health::HookMissing(fault));
        }
        let directory = (before.1 != self.verified)
            .then(|| block_in_place(|| Config::read(&self.config_path)).ok()?.generated_in)
            .flatten();
        Ok(match &self.refused {
            Some(refused) => refused.health(),
            None if self.loaded.is_none() => Health::NeighborsChanged,
            None if directory.is_some_and(|directory| Some(Generated::read(&directory)) != self.loaded) => {
                self.loaded = None;
                Health::GuardLost
            }
            None if before != (self.neighbors(), self.verified.clone()) => Health::NeighborsChanged,
            None => Health::Good,
        })
    }

    async fn observe(&mut self, sink: &mut (dyn FnMut(Event) + Send)) -> Result<Feed> {
        let (sender, feed) = routewarden_speaker::feed();
        if let Some(kernel) = &mut self.kernel {
            sink(kernel.watch_underlay(sender.clone()).await?);
        }
        let password = block_in_place(|| Config::read(&self.config_path))?.password()?;
        let peering = Peering {
            router: hook::session_address(&self.settings),
            source: self.settings.session_source(),
            asn: self.about.asn,
            password,
        };
        let (session, mut ends) = BgpSession::connect(&peering).await?;
        spawn_reader(&mut self.tasks, &sender, async move {
            while let Some(batch) = ends.recv().await {
                batch?;
            }
            Ok(())
        });
        let (watch, mut updates) =
            BgpSession::connect(&Peering { router: hook::watch_address(&self.settings), ..peering }).await?;
        let socket = self.settings.socket(control::DEFAULT_SOCKET)?;
        let (mut for_accepted, mut for_filtered) =
            (Control::connect(socket).await?, Control::connect(socket).await?);
        self.registry.update(&self.protocols).into_iter().for_each(&mut *sink);

        let mut accepted = Accepted::new(self.registry.clone(), self.about.asn);
        let mut awaited: BTreeSet<_> = watch.families().collect();
        while !awaited.is_empty() {
            let batch = updates.recv().await.context("the BGP session ended")??;
            batch
                .iter()
                .filter_map(|update| update.end_of_rib)
                .for_each(|family| _ = awaited.remove(&family));
            accepted.read(batch, &mut for_accepted).await?.into_iter().for_each(&mut *sink);
        }
        let filtered = Filtered::new(self.registry.clone());
        let refused = filtered.first_listing(&mut for_filtered).await?;
        if ["3.0.", "3.1."].iter().any(|faulty| self.about.version.starts_with(faulty)) {
            accepted.without(&refused).into_iter().for_each(&mut *sink);
        }
        refused.into_iter().for_each(&mut *sink);

        let events = sender.clone();
        spawn_reader(&mut self.tasks, &sender.clone(), async move {
            let _open = watch;
            while let Some(batch) = updates.recv().await {
                events.send(Notice::Events(accepted.read(batch?, &mut for_accepted).await?)).await?;
            }
            Ok(())
        });
        if self.logs_refused() {
            let (mut log, lookups) = (Control::connect(socket).await?, Control::connect(socket).await?);
            log.text("echo { info } 65536").await?;
            spawn_reader(&mut self.tasks, &sender, filtered.clone().follow_log(log, lookups, sender.clone()));
        }
        spawn_reader(&mut self.tasks, &sender, filtered.keep_polling(for_filtered, sender.clone()));
        self.session = Some(session);
        Ok(feed)
    }

    async fn set_guard(&mut self, guard: Option<&Guard>) -> Result<()> {
        let new = guard
            .map(|guard| generate::guard(guard, &self.neighbors(), &self.about.version, self.logs_refused()))
            .transpose()?
            .unwrap_or_default();
        if self.loaded.as_ref() == Some(&new) {
            self.refused = None;
        } else if guard.is_none() || self.refused.as_ref().is_none_or(|refused| !refused.holds_back(&new)) {
            match self.load(&new).await? {
                Ok(()) => (self.loaded, self.refused) = (Some(new), None),
                Err(error) if guard.is_none() => return Err(error),
                Err(error) => self.refused = Some(Refused::new(new, format!("{error:#}"))),
            }
        }
        Ok(())
    }

    async fn injected(&mut self) -> Result<Vec<Prefix>> {
        Ok(self.session.iter().flat_map(BgpSession::prefixes).collect())
    }

    async fn apply(&mut self, changes: &[Change]) -> Result<Vec<Failure>> {
        if changes.iter().any(|(_, injection)| injection.is_some())
            && let Some(fault) = self.hook_fault().await?
        {
            return Ok(Failure::of_all(changes, &fault));
        }
        let route = |prefix: &Prefix, injection| {
            bgp::session_route(
                prefix.family(),
                injection,
                self.about.asn,
                self.source_tags(injection).as_slice(),
            )
        };
        let routes: Vec<_> = changes
            .iter()
            .map(|(prefix, injection)| {
                (*prefix, injection.as_ref().map(|injection| route(prefix, injection)))
            })
            .collect();
        self.session.as_mut().context("there is no BGP session")?.announce(routes).await
    }

    /// BIRD names only its best route, and none while ours stands above it.
    async fn inspect(&mut self, prefixes: &[Prefix]) -> Result<Inspection> {
        let mut inspection = Inspection::default();
        for prefix in prefixes {
            let mut listing = Listing::default();
            // It refuses the command if it has no route.
            _ = self
                .control
                .ask(&format!("show route {prefix} primary"), |_, line| listing.read(line))
                .await?;
            let best = listing.routes.first().and_then(|best| self.registry.named(&best.protocol));
            inspection.events.push(Event::Order(
                *prefix,
                best.map(|session| RouteKey { session, path_id: 0 }).into_iter().collect(),
            ));
        }
        Ok(inspection)
    }
}
