//! The cases. Each is a function of a client, and becomes a test for every client.

pub mod asking;
pub mod connecting;
pub mod holding;
pub mod outages;
pub mod releasing;
pub mod waiting;
pub mod watching;

macro_rules! every_case {
    ($client:expr) => {
        $crate::conformance::cases::every_case! { $client;
            asking {
                a_grant_whose_reply_was_lost_is_collected_by_the_repeat,
                a_grant_that_ended_on_its_way_is_asked_for_afresh,
                an_acquisition_cancelled_at_any_moment_leaves_nothing_held,
                a_cancelled_grant_on_the_wire_is_released_despite_its_min_hold,
                an_acquisition_that_gives_up_releases_its_unanswered_grant,
                each_refusal_has_its_own_error,
                the_api_key_and_namespace_go_with_every_call,
            }
            waiting {
                a_wait_that_runs_out_or_is_cancelled_leaves_the_line,
                a_lease_is_born_with_its_full_time_after_a_long_wait,
                a_waiter_keeps_its_place_when_its_server_stops,
                a_waiter_keeps_its_place_when_its_connection_drops,
                a_wait_that_runs_out_behind_a_proxy_is_held_and_no_outage,
                a_waiter_keeps_its_place_through_a_proxys_timeouts,
            }
            holding {
                loss_is_reported_before_the_next_holder_is_granted,
                a_late_answer_does_not_put_off_the_deadline,
                a_frozen_holder_knows_of_its_loss_as_it_wakes,
                max_hold_ends_a_lease_and_its_holder_knows_first,
                a_lease_survives_a_stalled_renewal,
                a_long_lease_is_still_renewed_every_ten_seconds,
                a_refused_renewal_moves_to_the_next_server,
                a_revoked_holder_learns_at_its_next_renewal,
            }
            releasing {
                only_a_release_that_reports_success_marks_work_as_done,
                a_release_outlasts_a_lost_reply_and_a_full_server,
                releasing_a_lease_that_has_ended_reports_the_loss,
                a_program_that_ends_releases_what_it_holds,
            }
            outages {
                holders_and_waiters_move_on_from_a_server_that_stops_dies_or_freezes,
                an_outage_is_never_reported_as_held,
                timeouts_from_a_proxy_whose_server_is_frozen_are_an_outage,
                a_proxy_that_turns_the_caller_away_is_a_denial,
                a_waiter_sits_out_a_recovery_that_a_try_reports_as_an_outage,
            }
            connecting {
                a_lease_outlasts_an_outage_of_dns,
                a_silent_first_name_server_only_delays_the_first_connection,
                the_error_of_a_failed_lookup_names_dns,
                a_call_that_a_full_server_refuses_is_served_by_the_next,
                the_documented_certificates_are_accepted,
            }
            watching {
                a_watch_that_is_cut_resumes_and_misses_nothing,
                a_watch_that_goes_silent_resumes_and_misses_nothing,
                a_watch_resumes_past_a_full_server,
                a_snapshot_in_parts_is_handed_over_whole,
                a_watch_gets_a_new_snapshot_after_a_rewind,
            }
        }
    };
    ($client:expr; $($topic:ident { $($case:ident,)* })*) => {
        $($(
            #[tokio::test]
            async fn $case() {
                $crate::conformance::cases::$topic::$case(&$client).await;
            }
        )*)*
    };
}
pub(super) use every_case;
