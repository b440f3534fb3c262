//! The cases. Each is a function of a client, and becomes a test for every client.

pub mod asking;
pub mod button;
pub mod choosing;
pub mod connecting;
pub mod effects;
pub mod holding;
pub mod jobs;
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
                a_holder_follows_a_projected_jwt_through_a_change_of_signing_keys,
            }
            choosing {
                a_names_addresses_are_used_in_the_documented_order,
                calls_follow_a_rollout_with_no_lease_or_place_lost,
                calls_return_to_the_first_endpoint_only_once_it_answers,
                a_waiter_that_was_left_behind_still_notices_a_frozen_server,
                nginx_keeps_a_namespace_on_one_server_unless_it_is_frozen,
                haproxy_keeps_a_namespace_on_one_server_unless_it_is_frozen,
            }
            effects {
                work_under_one_key_is_done_in_turn,
                readers_work_together_and_a_writer_alone,
                a_semaphore_has_no_more_at_work_than_its_limit,
                work_on_keys_named_in_any_order_neither_deadlocks_nor_overlaps,
                losing_one_of_several_keys_stops_the_work_on_all,
                each_item_is_finished_once_though_a_worker_dies_and_an_item_fails,
                work_that_is_cut_off_stops_before_the_next_begins_under_every_kind_of_lock,
                a_leader_that_resigns_or_is_deposed_stops_first_and_stands_again,
            }
            jobs {
                a_stop_tells_the_work_at_once_and_the_run_is_not_tried_again,
                a_time_limit_tells_the_work_and_the_run_says_so,
                no_run_starts_beside_work_that_ignores_a_stop,
                no_run_starts_beside_work_that_ignores_its_time_limit,
                an_operator_can_free_the_key_of_work_that_will_not_stop,
                a_failed_run_is_tried_again_after_its_work_has_ended,
                the_run_of_a_killed_runner_is_tried_again_by_another,
                a_frozen_runner_stops_its_work_as_it_wakes,
                a_runner_that_is_cut_off_stops_its_work_and_comes_back,
                a_runner_finishes_its_run_before_it_leaves,
                a_brief_denial_ends_no_established_runner_or_candidate,
            }
            button {
                a_run_gets_its_arguments_in_each_attempt_and_is_followed_to_its_end,
                the_last_output_and_progress_of_a_short_run_are_kept,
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
